"""Fitting a drifting background, which `hawkes/drift` defines."""
