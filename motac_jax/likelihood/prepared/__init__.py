"""`Likelihood`: the fast paths for a researcher's own loop."""
