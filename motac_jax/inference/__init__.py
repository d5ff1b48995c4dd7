"""Fitting the Hawkes model: priors, the objective, the solver, uncertainty and recovery."""
