"""Checks of what the estimates rest on."""
