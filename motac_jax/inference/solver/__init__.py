"""The objective, L-BFGS-B, and the running of their compiled programs."""
