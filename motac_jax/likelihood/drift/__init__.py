"""The likelihood with drift, for a fit and for `Likelihood`, on an exact path."""
