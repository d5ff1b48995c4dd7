"""Profiling out each cell's own parameters inside the objective."""
