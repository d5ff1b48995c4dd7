"""The distribution of a forecast's sums over groups of cells and spans of steps.

`groups` is a `(groups, cells)` matrix of 0 and 1, sparse or dense, or `None` for one group of all
cells. `spans` are slices of the steps. Groups may overlap, and so may spans.

Only a forecast's `samples` carry the dependence between places, steps and types. Without them,
the counts on a path are taken as independent.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from scipy import sparse

from motac_jax.probability.distributions import Distribution, NegativeBinomialCounts, PoissonCounts
from motac_jax.probability.forecast import Forecast, distribution_in
from motac_jax.probability.mixtures import Mixtures
from motac_jax.probability.negbin_sums import NegbinSums
from motac_jax.support.arrays import Array, compiled, to_host

Groups = Any
"""A `(groups, cells)` matrix of 0 and 1, or `None` for one group of all cells."""

INTERVAL_90 = (0.05, 0.95)

_MOST_DRAWS, _LEAST_DRAWS = 10_000, 500
_VALUES_AT_ONCE = 2**23


def membership(labels: np.ndarray, n_groups: int) -> sparse.csr_array:
    """The `groups` that put cell `j` in group `labels[j]`, or in none if that is negative."""
    cells = np.flatnonzero(labels >= 0)
    ones = np.ones(len(cells), np.int64)
    return sparse.csr_array((ones, (labels[cells], cells)), shape=(n_groups, len(labels)))


def summed(values: Array, groups: Groups, spans: Sequence[slice]) -> np.ndarray:
    """The sums of `(..., cells, steps)` values, as `(..., groups, spans)` in 64 bits.

    Those of a forecast's `mean` are the exact means of its sums.
    """
    values = np.asarray(values)
    wide = np.float64 if values.dtype.kind == "f" else np.int64
    *leading, n_cells, _ = values.shape
    matrix = _matrix(groups, n_cells)
    by_span = (values[..., span].sum(-1, dtype=wide).reshape(-1, n_cells) for span in spans)
    sums = np.stack([(matrix @ by_cell.T).T for by_cell in by_span], axis=-1)
    return sums.reshape(*leading, matrix.shape[0], len(spans))


def sum_draws(
    forecast: Forecast,
    groups: Groups,
    spans: Sequence[slice],
    *,
    most: int = _MOST_DRAWS,
    seed: int = 0,
) -> np.ndarray | None:
    """Draws of each sum, `(draws, groups, spans)`; `None` if the forecast has no distribution.

    With `samples` there is one draw for each path. Without, there are 500 to `most` from this
    `seed`, which give each sum's own distribution but not how two sums vary together.
    """
    if forecast.samples is not None:
        return summed(forecast.samples, groups, spans)
    if forecast.rates is None:
        return None
    rates, distribution = np.asarray(forecast.rates), to_host(distribution_in(forecast))
    if not isinstance(distribution, PoissonCounts | NegativeBinomialCounts):
        return _family_draws(distribution, rates, groups, spans, most, seed)
    rng, means = np.random.default_rng(seed), summed(rates, groups, spans)
    path = np.arange(_n_draws(len(means), means[0].size, most)) % len(means)
    if isinstance(distribution, PoissonCounts):
        return rng.poisson(means[path])
    mixed = _negbin_sums(rates, distribution.kappa, groups, spans).rates(rng, path)
    return rng.poisson(mixed).reshape(len(path), *means.shape[1:])


def sum_quantiles(
    forecast: Forecast, levels: Sequence[float], groups: Groups, spans: Sequence[slice]
) -> np.ndarray | None:
    """The least total whose cdf reaches each level, `(levels, groups, spans)`.

    A sum of one count has that count's exact quantiles. With no `samples`, those of a sum of
    Poisson or NB2 counts are computed too. Any other sum has those of `sum_draws`. `None` if the
    forecast has no distribution.
    """
    (n_cells, horizon), at = forecast.shape, np.asarray(levels, np.float64)
    matrix, distribution = _matrix(groups, n_cells), to_host(distribution_in(forecast))
    has_samples, has_rates = forecast.samples is not None, forecast.rates is not None
    found = _closed_form(forecast, at, matrix, spans) if has_rates and not has_samples else None
    if found is None:
        if (draws := sum_draws(forecast, matrix, spans)) is None:
            return None
        found = np.quantile(draws, at, axis=0, method="inverted_cdf")
    found = found.reshape(len(at), matrix.shape[0], len(spans))
    if not has_rates or (has_samples and len(forecast.types) > 1):
        return found
    lone = np.flatnonzero(np.diff(matrix.indptr) == 1)
    cells = matrix.indices[matrix.indptr[lone]]
    for column, span in enumerate(spans):
        if len(steps := range(horizon)[span]) == 1 and len(lone):
            marginals = _marginals(np.asarray(forecast.rates), distribution, cells, steps[0])
            found[:, lone, column] = marginals.quantiles(at)
    return found


def _matrix(groups: Groups, n_cells: int) -> sparse.csr_array:
    matrix = sparse.csr_array(np.ones((1, n_cells)) if groups is None else groups)
    return (matrix != 0).astype(np.int64)


def _closed_form(
    forecast: Forecast, levels: np.ndarray, groups: Groups, spans: Sequence[slice]
) -> np.ndarray | None:
    """Quantiles of sums of independent counts, `(levels, groups · spans)`, if computable."""
    distribution = to_host(distribution_in(forecast))
    if isinstance(distribution, PoissonCounts):
        means = summed(forecast.rates, groups, spans)
        return Mixtures(means.reshape(len(means), -1), distribution).quantiles(levels)
    if isinstance(distribution, NegativeBinomialCounts):
        return _negbin_sums(forecast.rates, distribution.kappa, groups, spans).quantiles(levels)
    return None


def _marginals(
    rates: np.ndarray, distribution: Distribution, cells: np.ndarray, step: int
) -> Mixtures:
    def chosen(values: Array) -> np.ndarray:
        return np.broadcast_to(values, rates.shape)[:, cells, step].astype(np.float64)

    return Mixtures(chosen(rates), distribution.rearranged(chosen))


def _n_draws(n_paths: int, values_per_draw: int, most: int) -> int:
    """Fewer where each draw is large, and as many from every path."""
    wanted = min(max(_VALUES_AT_ONCE // max(values_per_draw, 1), _LEAST_DRAWS), most)
    return -(-wanted // n_paths) * n_paths


def _negbin_sums(rates: Array, kappa: Array, groups: Groups, spans: Sequence[slice]) -> NegbinSums:
    rates = np.asarray(rates, np.float64)
    scales = rates / kappa
    moments = np.array([summed(rates * scales**k, groups, spans) for k in range(4)])
    return NegbinSums.matching(moments.reshape(4, len(rates), -1))


def _family_draws(
    distribution: Distribution,
    rates: np.ndarray,
    groups: Groups,
    spans: Sequence[slice],
    most: int,
    seed: int,
) -> np.ndarray:
    """Sums of counts drawn one by one, for a family whose sums have no closed form."""
    rounds = _n_draws(len(rates), rates[0].size, most) // len(rates)
    n_batches = min(-(-rounds * rates.size // _VALUES_AT_ONCE), rounds)
    batches = jax.random.split(jax.random.key(seed), (n_batches, -(-rounds // n_batches)))
    sums = np.stack([summed(_sampled(distribution, rates, key), groups, spans) for key in batches])
    return sums.reshape(-1, *sums.shape[-2:])


@compiled
def _sampled(distribution: Distribution, rates: Array, keys: jax.Array) -> jax.Array:
    return lax.map(lambda key: distribution.sample(key, rates), keys)
