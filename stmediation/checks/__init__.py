"""Checks of a fit. Each returns its findings or a table: none raises, warns or changes the fit."""
