"""Model files and forecast tables."""
