"""The pluggable parts of a model: kernel, lags, family and baseline."""
