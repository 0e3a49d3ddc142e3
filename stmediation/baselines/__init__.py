"""The classical decompositions that transport is compared with."""
