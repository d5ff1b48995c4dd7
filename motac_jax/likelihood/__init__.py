"""Fast ways to compute the likelihood, the choice among them, and each device's data."""
