"""Forecast event counts on a grid with a road-constrained Hawkes model."""

__version__ = "0.1.0"
