"""Events, the time axis, and counts per cell and step."""
