"""Staggered adoption: units take up a treatment at different times, and keep it."""
