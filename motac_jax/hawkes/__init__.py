"""The road-constrained Hawkes model: its parts, one step of it, simulation and forecasts."""
