"""Forecasts: the state at their origin, and the steps after it."""
