# The released vignettes are scripts. Collecting them for doctests would run them in full.
collect_ignore = ["vignettes"]
