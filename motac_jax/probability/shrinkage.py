"""The empirical Bayes gamma prior on rates per cell."""

import numpy as np
import scipy  # which loads `optimize` on first use, so a forecast does not wait for it
from scipy import special

CALENDAR_PRIOR_SD = 2.0
"""The sd of a normal prior on each log effect, so that a weekday with no event keeps some rate."""

_SHAPE_RANGE = (1e-2, 1e4)


def gamma_prior(
    totals: np.ndarray, exposure: np.ndarray | float, shares: np.ndarray | float = 1.0
) -> tuple[float, float]:
    """The shape and mean of the gamma distribution of rates that best explains `totals`.

    With `totals[j] ~ Poisson(rate[j] · exposure[j])` and gamma rates, the totals are negative
    binomial, and this maximises that likelihood. A cell's posterior mean rate is then
    `(shape + totals) / (shape / mean + exposure)`. With no event at all, half of one is assumed.
    Each cell's shape and mean are those that are returned, times its entry of `shares`.
    """
    totals = np.asarray(totals, dtype=np.float64)
    exposure = np.broadcast_to(exposure, totals.shape)
    pooled = max(totals.sum(), 0.5) / (shares * exposure).sum()
    if not totals.any():
        return 1.0, float(pooled)

    def best_mean(shape: float) -> float:
        mean = pooled
        for _ in range(50 if np.ptp(exposure) else 0):
            weight = 1 / (shape + mean * exposure)
            mean = (weight @ totals) / (weight @ (shares * exposure))
        return float(mean)

    def loss(log_shape: float) -> float:
        shape = np.exp(log_shape)
        expected, own = best_mean(shape) * exposure, shape * shares
        ways = special.gammaln(totals + own) - special.gammaln(own)
        odds = special.xlogy(totals, expected / (shape + expected))
        return -np.sum(ways + odds - own * np.log1p(expected / shape))

    best = scipy.optimize.minimize_scalar(
        loss, bounds=np.log(_SHAPE_RANGE), options={"xatol": 1e-8}
    )
    shape = float(np.exp(best.x))
    return shape, best_mean(shape)


def calendar_effects(
    x: np.ndarray, totals: np.ndarray, offset: np.ndarray | float = 0.0
) -> tuple[np.ndarray, bool]:
    """The posterior mode of γ in `totals[t] ∝ exp(offset[t] + x[t]·γ)`, and whether it was found.

    `x` is `(steps, covariates)`. Given their sum, the totals per step are multinomial.
    """
    events = totals.sum()
    if not x.shape[1] or not events:
        return np.zeros(x.shape[1]), True
    seen, ridge = totals @ x / events, 1 / (CALENDAR_PRIOR_SD**2 * events)

    def loss(gamma: np.ndarray) -> tuple[float, np.ndarray]:
        value = special.logsumexp(offset + x @ gamma) - seen @ gamma + ridge * gamma @ gamma / 2
        return value, special.softmax(offset + x @ gamma) @ x - seen + ridge * gamma

    def hessian(gamma: np.ndarray) -> np.ndarray:
        share = special.softmax(offset + x @ gamma)
        centred = x - share @ x
        return (centred.T * share) @ centred + ridge * np.eye(len(gamma))

    start = np.zeros(x.shape[1])
    best = scipy.optimize.minimize(
        loss, start, jac=True, hess=hessian, method="trust-exact", tol=1e-7
    )
    return best.x, bool(best.success)
