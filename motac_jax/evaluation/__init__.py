"""Backtests, scores and diagnostics, for any forecaster."""
