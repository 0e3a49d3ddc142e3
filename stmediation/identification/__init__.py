"""How the effects are identified: by groups, by a dose, or by staggered adoption.

`base` has the interface, and says how to add a strategy. `dataset` reads the user's frame under the
strategy that the formula names, and `checks` tests whether the sample can identify the effects.
"""
