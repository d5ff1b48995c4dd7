"""The search for the optimum: starts, restarts, and gaps in the counts."""
