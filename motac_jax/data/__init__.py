"""Events from files and data frames, and their counts per cell and step."""
