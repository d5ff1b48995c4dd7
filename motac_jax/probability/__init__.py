"""Distributions of counts: their probabilities, draws, priors and forecasts."""
