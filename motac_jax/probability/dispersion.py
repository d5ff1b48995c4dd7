"""The negative binomial's κ, for counts whose means are given."""

import numpy as np
import scipy

from motac_jax.probability.formulas import log_negbin


def likeliest_dispersion(y: np.ndarray, mean: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """κ and its log-likelihood, where each pair of a count and its mean occurs so many `times`."""

    def loss(log_kappa: float) -> float:
        return -times @ log_negbin(y, mean, np.exp(log_kappa))

    best = scipy.optimize.minimize_scalar(loss, bounds=(-7, 14))
    return float(np.exp(best.x)), -best.fun
