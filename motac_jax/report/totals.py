"""The distribution of a forecast's sum over cells and steps."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import lax

from motac_jax.probability.distributions import Distribution, NegativeBinomialCounts, PoissonCounts
from motac_jax.probability.forecast import Forecast, distribution_in
from motac_jax.probability.mixtures import Mixtures
from motac_jax.support.arrays import Array, compiled, to_host

_DRAWS = 10_000
_DRAWN_SINGLY = 64


def total_quantiles(
    forecast: Forecast, levels: Sequence[float], cells: np.ndarray | slice, steps: slice
) -> np.ndarray | None:
    """Quantiles of the count in all of `cells` and `steps`; `None` with no distribution.

    Sampled paths carry the dependence between cells and between steps. Without them, the counts
    are taken as independent.
    """

    def chosen(by_path: np.ndarray) -> np.ndarray:
        return np.asarray(by_path)[:, :, steps][:, cells].reshape(len(by_path), -1)

    rates = None if forecast.rates is None else np.asarray(forecast.rates)
    distribution = to_host(distribution_in(forecast))
    is_poisson = isinstance(distribution, PoissonCounts)
    if forecast.samples is not None:
        samples = chosen(np.asarray(forecast.samples))
        # Given its path, one count has a closed form, and so has one step's sum of Poisson counts.
        poisson_step = is_poisson and len(range(forecast.shape[1])[steps]) == 1
        has_paths = rates is not None and len(rates) == len(samples)
        if not (has_paths and (poisson_step or samples.shape[1] == 1)):
            return np.quantile(samples.sum(1, dtype=np.int64), levels, method="inverted_cdf")
    if rates is None:
        return None
    shape, own = rates.shape, chosen(rates).astype(np.float64)
    distribution = distribution.rearranged(lambda x: chosen(np.broadcast_to(x, shape)))
    if is_poisson or own.shape[1] == 1:
        return Mixtures(own.sum(1, keepdims=True), distribution).quantiles(np.array(levels))[:, 0]
    if isinstance(distribution, NegativeBinomialCounts):
        sums = _negbin_sums(own, distribution.kappa)
    else:
        sums = np.asarray(_sampled_sums(distribution, own))
    return np.quantile(sums, levels, method="inverted_cdf")


@compiled
def _sampled_sums(distribution: Distribution, rates: Array) -> jax.Array:
    """Sums of independent counts at `(paths, n)` rates."""
    keys = jax.random.split(jax.random.key(0), -(-_DRAWS // len(rates)))
    return lax.map(lambda key: distribution.sample(key, rates).sum(1), keys).ravel()


def _negbin_sums(means: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """Sums of independent NB2 counts with `(paths, n)` parameters, as Poisson at gamma rates.

    The most variable rates are drawn singly. The rest, none of which can dominate, are drawn as
    one gamma with their mean and variance.
    """
    variance = means**2 / kappa
    order = np.argsort(-variance.sum(0), kind="stable")
    means, variance = (
        np.c_[each[:, order[:_DRAWN_SINGLY]], each[:, order[_DRAWN_SINGLY:]].sum(1)]
        for each in (means, variance)
    )
    scale = np.maximum(variance / np.maximum(means, 1e-300), 1e-12)
    rng, path = np.random.default_rng(0), np.arange(_DRAWS) % len(means)
    return rng.poisson(rng.gamma((means / scale)[path], scale[path]).sum(1))
