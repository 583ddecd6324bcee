"""Example flowsheets. Each module has a `build()` that returns a discretised, closed-loop model."""
