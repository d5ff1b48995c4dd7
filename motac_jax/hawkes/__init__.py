"""The road-constrained Hawkes model, in pure JAX."""
