"""The fitted structural model: a law for each node, and the worlds that units are taken to."""
