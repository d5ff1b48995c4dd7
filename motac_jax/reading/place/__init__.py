"""Where each row happened: which columns say so, and how their coordinates are read."""
