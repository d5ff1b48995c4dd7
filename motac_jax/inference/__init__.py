"""Fitting the Hawkes model: objective, fast paths, solver, uncertainty and sweeps."""
