"""How the effects are identified: by groups, by a dose, or by staggered adoption."""
