"""The fast path for sparse Poisson counts, which interpolates the kernel."""
