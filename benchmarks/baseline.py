"""What a careful person would write in NumPy and SciPy instead, to measure against."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse, special

from benchmarks.harness import median_time
from benchmarks.workloads import BETA, LAGS, City, weights


class Baseline:
    """The history computed once, two sparse products an evaluation, and gradients by hand."""

    def __init__(self, d: sparse.csr_array, y: np.ndarray, g: np.ndarray) -> None:
        self.d, self.shape = d, y.shape
        self.h = np.zeros(y.shape)
        for lag, weight in enumerate(g, 1):
            self.h[:, lag:] += weight * y[:, :-lag]
        self.rate, self.work = np.empty((2, *y.shape))  # reused, as allocating them is slow
        self.at = np.flatnonzero(y)
        self.y = y.ravel()[self.at].astype(float)
        self.values, self.times = np.unique(self.y, return_counts=True)
        self.log_factorials = self.times @ special.gammaln(self.values + 1)

    def __call__(
        self, mu: np.ndarray, alpha: float, beta: float, kappa: float | None = None
    ) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and its gradient in α, β, κ if there is one, and μ."""
        w = weights(self.d, beta)
        spread = w @ self.h
        w.data *= -self.d.data
        slope = w @ self.h
        rate = np.multiply(spread, alpha, out=self.rate)
        rate += mu[:, None]
        at_events = rate.ravel()[self.at]
        value, by_kappa = self.log_factorials - self.y @ np.log(at_events), []
        if kappa is None:
            value += rate.sum()
            by_rate = self.work
            by_rate.fill(1)
            by_rate.ravel()[self.at] -= self.y / at_events
        else:
            rate /= kappa
            logs = np.log1p(rate, out=self.work)
            rising = special.gammaln(self.values + kappa) - special.gammaln(kappa)
            total, y_total = logs.sum(), self.y.sum()
            value += kappa * total + self.y @ logs.ravel()[self.at]
            value -= self.times @ rising - y_total * np.log(kappa)
            by_rate = np.reciprocal(np.add(rate, 1, out=rate), out=rate)
            extra = self.y / (kappa + at_events)
            digammas = special.digamma(self.values + kappa) - special.digamma(kappa)
            by_kappa = [total + by_rate.sum() - by_rate.size + extra.sum() - self.times @ digammas]
            by_rate.ravel()[self.at] += extra - self.y / at_events
        shared = [np.vdot(by_rate, spread), alpha * np.vdot(by_rate, slope), *by_kappa]
        return float(value), np.concatenate([shared, by_rate.sum(1)])

    def fit(self, alpha: float, beta: float) -> optimize.OptimizeResult:
        """A Poisson fit by SciPy's L-BFGS-B on softplus parameters, μ starting at half the mean."""
        means = np.bincount(self.at // self.shape[1], self.y, self.shape[0]) / self.shape[1]

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            p = np.logaddexp(0, x)
            value, gradient = self(p[2:], p[0], p[1])
            return value, gradient * special.expit(x)

        start = np.log(np.expm1(np.r_[alpha, beta, means / 2 + 1e-4]))
        options = {"maxiter": 2000}
        return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)


def sample_paths(
    w: sparse.csr_array, mu: np.ndarray, g: np.ndarray, past: np.ndarray, steps: int, n_paths: int
) -> np.ndarray:
    """Poisson paths, all advanced together; `w` includes α. Returns `(steps, cells, paths)`."""
    rng, n_lags = np.random.default_rng(0), len(g)
    y = np.empty((n_lags + steps, len(mu), n_paths))
    y[:n_lags] = past[:, -n_lags:].T[:, :, None]
    for t in range(steps):
        h = np.tensordot(g[::-1], y[t : t + n_lags], 1)
        y[t + n_lags] = rng.poisson(mu[:, None] + w @ h)
    return y[n_lags:]


def evaluation_timer(city: City, kappa: float | None = None) -> Callable[[], float]:
    """What gives the unit of whole fits: the seconds of an evaluation at the true parameters."""
    baseline = Baseline(city.d, city.y, LAGS)
    return lambda: median_time(lambda: baseline(city.mu, city.alpha, BETA, kappa), 1)
