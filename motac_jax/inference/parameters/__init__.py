"""The parameters that all cells share, and the coordinates that the solver moves."""
