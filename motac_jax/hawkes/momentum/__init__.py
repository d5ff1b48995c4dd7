"""A learned correction of the rate, for counts that speed up and turn."""
