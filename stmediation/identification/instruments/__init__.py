"""Instrumental variables, by control functions.

`study` is the identification. `first_stage` estimates the control functions, `terms` puts them in
the equations, and `refitting` carries each replicate's own first stages into its effects.
"""
