"""The forecasters: the Hawkes model, its companions and the baselines."""
