"""The penalised regression behind every "auto" model."""
