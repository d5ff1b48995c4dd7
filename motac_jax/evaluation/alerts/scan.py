"""The score of every zone and window, for the counts and for each of the model's paths.

With `C` events where `B` were expected, the expectation-based Poisson score of Neill, Moore,
Sabhnani and Daniel (2005) is `C log(C / B) + B - C`. A shock that all places share would give the
largest zones the highest scores, and overdispersion the busiest. So `B` is scaled by what the rest
of the area says of the shared factor, and the score is the negative binomial's, with the variance
that remains. With neither shocks nor overdispersion it is the Poisson score.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from motac_jax.evaluation.alerts.zones import Zones

LEAST_EVENTS = 2
LEAST_DEVIATIONS = 2
"""A cluster is so many standard deviations above what was expected, however quiet the rest is."""

_VALUES_AT_ONCE = 2**19
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Moments:
    """How the model's counts vary in each window: `Var = mean + excess + shared · mean²`.

    Attributes:
        mean: The expected counts, `(cells, windows)`.
        excess: Each cell's own variance beyond Poisson's, `(cells, windows)`.
        shared: The variance of a factor with a mean of 1 that all cells share, `(windows,)`.
    """

    mean: np.ndarray
    excess: np.ndarray
    shared: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, paths: np.ndarray) -> "Moments":
        """By the method of moments, from `(cells, windows, paths)` counts."""
        own = np.stack([_beyond_poisson(window) for window in paths.swapaxes(0, 1)], 1)
        whole, total = _beyond_poisson(paths.sum(0, np.int64)), mean.sum(0)
        between = (whole - own.sum(0)) / np.maximum(total**2 - (mean**2).sum(0), _TINY)
        shared = np.minimum(between, whole / np.maximum(total**2, _TINY)).clip(0)
        return cls(mean, own - shared * mean**2, shared)


class Clusters(NamedTuple):
    """Zones and windows of the counts that have a score, with one entry for each.

    `poisson` is the plain Poisson score, which allows for neither shocks nor overdispersion.
    """

    score: np.ndarray
    poisson: np.ndarray
    centre: np.ndarray
    size: np.ndarray
    window: np.ndarray


def scan(zones: Zones, moments: Moments, y: np.ndarray) -> tuple[Clusters, np.ndarray]:
    """The clusters of the counts, and the highest score of each path.

    `y` is `(cells, windows, 1 + paths)`, the counts and then the paths, in a type that holds its
    sums over cells. No path may be among those behind the `moments`, or it would not rank fairly.
    """
    _, n_windows, n_rows = y.shape
    totals, highest = y.sum(0, np.float64), np.zeros(n_rows)
    found: list[tuple[np.ndarray, ...]] = []
    own = np.stack([moments.mean, moments.excess], -1)
    whole, at_once = own.sum(0), max(_VALUES_AT_ONCE // y[0].size, 1)
    for centres, size, (counts, inside) in zones.sums([y, own], at_once):
        mean, excess = inside.reshape(-1, 2).clip([_TINY, 0]).T
        shared = np.tile(moments.shared, len(centres))
        usual = mean + LEAST_DEVIATIONS * np.sqrt(mean + excess + shared * mean**2)
        usual = usual.clip(LEAST_EVENTS - 1, np.iinfo(y.dtype).max).astype(y.dtype)
        high = np.flatnonzero(counts.reshape(-1, n_rows) > usual[:, None])
        at, row = np.divmod(high, n_rows)
        window, count = at % n_windows, counts.ravel()[high].astype(np.float64)

        # The shared factor is gamma, and the rest of the area updates it. An overdispersed count
        # there is worth less than a Poisson one.
        rest_mean, rest_excess = (whole - inside).reshape(-1, 2).clip([_TINY, 0]).T
        weight = shared * rest_mean / (rest_mean + rest_excess)
        shape = 1 + weight[at] * (totals[window, row] - count)
        expected = (mean / (1 + weight * rest_mean))[at] * shape
        score = _score(count, expected, shared[at] / shape + (excess / mean**2)[at])

        np.maximum.at(highest, row, score)
        real = np.flatnonzero(row == 0)
        poisson = _score(count[real], mean[at[real]], np.zeros(1))
        where = centres[at[real] // n_windows], np.full(len(real), size), window[real]
        found.append((score[real], poisson, *where))
    return Clusters(*map(np.concatenate, zip(*found, strict=True))), highest[1:]


def _score(count: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The log-likelihood ratio for a raised mean of NB2 counts, `Var = mean + spread · mean²`."""
    rise, spread = np.maximum(count - mean, 0), spread + _TINY**2
    return count * np.log1p(rise / mean) - (count + 1 / spread) * np.log1p(
        rise * spread / (1 + spread * mean)
    )


def _beyond_poisson(paths: np.ndarray) -> np.ndarray:
    return paths.var(-1, ddof=1) - paths.mean(-1)
