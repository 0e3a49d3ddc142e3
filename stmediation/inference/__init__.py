"""Resampling, and the intervals and tests made from it."""
