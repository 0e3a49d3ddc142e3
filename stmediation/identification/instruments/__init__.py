"""Instrumental variables, by control functions.

`study` is the identification. `reading` reads the instruments, `first_stage` estimates the control
functions, `terms` puts them in the equations, and `refusals` checks that they identify the effects.
The first stages' errors reach the replicates by `refitting`, and the regressions by `influence`.
"""
