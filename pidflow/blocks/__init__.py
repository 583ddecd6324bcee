"""Pyomo blocks. They hold equations only, in standard Pyomo, so any solver can take them."""
