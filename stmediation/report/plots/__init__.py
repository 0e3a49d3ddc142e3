"""Figures. Importing a module from here loads matplotlib."""
