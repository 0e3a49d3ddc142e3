"""Outcome models, and the split of a gap in outcomes into effects."""
