"""Plots, and the HTML pages of a backtest and of a forecast."""
