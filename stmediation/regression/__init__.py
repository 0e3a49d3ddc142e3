"""Weighted regressions that are quick to refit, and the choice of their terms."""
