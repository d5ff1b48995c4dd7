"""The counts of the last steps, beside what a model would have had recorded there."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from scipy import sparse

from motac_jax.data.counts import Counts, completeness_of
from motac_jax.evaluation.alerts.zones import ladder
from motac_jax.evaluation.candidate import checked_forecast
from motac_jax.models.by_type import with_n_paths
from motac_jax.models.forecaster import Forecaster
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sums import sum_draws
from motac_jax.support.errors import UnsupportedError
from motac_jax.support.limits import check_memory

_VALUES_AT_ONCE = 2**23
_LEAST_AT_ONCE = 10  # paths


@dataclass(frozen=True, eq=False)
class Windows:
    """Sums over the windows that end at the last step, for one type of event or for all.

    Attributes:
        mean: The events that were expected to be recorded, `(cells, windows)`.
        y: `(cells, windows, 1 + paths)`: the recorded events, and then those of each path. Its
            type is the narrowest that holds its sums over cells.
    """

    mean: np.ndarray
    y: np.ndarray


def sampled_windows(
    forecaster: Forecaster, counts: Counts, steps: range, n_paths: int, key: jax.Array
) -> dict[str | None, Windows]:
    """`Windows` of the `steps`, from the history before them: all events under `None`, and by type.

    Each path's events are kept at random, in the share that the counts' `completeness` gives.
    """
    past, recent = counts.window(0, steps.start), counts.window(steps.start, steps.stop)
    share, lengths = completeness_of(recent), ladder(len(steps))
    n_values = recent.values.size * (1 + len(counts.types))
    check_memory(
        f"a scan of {n_paths:,} paths",
        8 * n_paths * n_values * len(lengths) / len(steps),
        "scan fewer steps, or lower n_paths",
    )
    n_batches = -(-n_paths // max(_VALUES_AT_ONCE // n_values, _LEAST_AT_ONCE))
    at_once = -(-n_paths // n_batches)
    rng = np.random.default_rng(jax.random.key_data(key).tolist())

    def by_window(values: np.ndarray) -> np.ndarray:
        return values[..., ::-1].cumsum(-1)[..., lengths - 1]

    def narrowed(values: np.ndarray) -> np.ndarray:
        sums = by_window(values)
        return sums.astype(np.min_scalar_type(int(sums[..., -1].sum(1).max()))).transpose(1, 2, 0)

    means: dict[str | None, np.ndarray] = {}
    parts: dict[str | None, list[np.ndarray]] = {}
    drawn = 0
    for each in _forecasts(with_n_paths(forecaster, at_once), past, len(steps), key):
        for name, forecast in each.items():
            if name not in parts:
                values = (recent if name is None else recent.types[name]).values
                means[name] = by_window(np.asarray(forecast.mean, np.float64) * share)
                parts[name] = [narrowed(values[None] * (share > 0))]
        # The types of a path add up to its total, however they are drawn or thinned.
        paths: dict[str | None, np.ndarray] = {
            name: _thinned(_samples(each[name], at_once, rng)[: n_paths - drawn], share, rng)
            for name in list(each)[1:] or list(each)
        }
        n = min(map(len, paths.values()))
        paths[None] = np.sum([own[:n] for own in paths.values()], 0)
        for name, own in paths.items():
            parts[name].append(narrowed(own[:n]))
        if (drawn := drawn + n) == n_paths:
            break
    return {name: Windows(means[name], _joined(parts.pop(name))) for name in means}


def _forecasts(
    forecaster: Forecaster, past: Counts, horizon: int, key: jax.Array
) -> Iterator[dict[str | None, Forecast]]:
    """Checked forecasts with new paths, without end: of all events, and of any types."""
    shape, seen = (past.n_cells, horizon), set()
    while True:
        key, own = jax.random.split(key)
        whole = forecaster.forecast(past, horizon, key=own)
        each: dict[str | None, Forecast] = {None: checked_forecast(whole, shape)}
        if set(whole.types) == set(past.types):
            each |= {name: checked_forecast(whole.types[name], shape) for name in past.types}
        if any(x.mean is None or (x.samples is None and x.rates is None) for x in each.values()):
            raise UnsupportedError(
                f"alerts need a distribution of counts, and {type(forecaster).__name__} gives "
                "none; use a model that does, such as hawkes or moving-average"
            )
        # A few paths of a few counts may well come again by chance.
        if (samples := each[None].samples) is not None and np.count_nonzero(samples) > 100:
            if (digest := hashlib.sha256(np.ascontiguousarray(samples).data).digest()) in seen:
                raise UnsupportedError(
                    f"alerts need new paths for each key, but {type(forecaster).__name__} gave the "
                    f"same {len(samples):,} again; draw them from the key that forecast() is given"
                )
            seen.add(digest)
        yield each


def _samples(forecast: Forecast, n: int, rng: np.random.Generator) -> np.ndarray:
    """Its own paths or, with none, about `n` of independent counts: `(paths, cells, steps)`."""
    if forecast.samples is not None:
        return np.asarray(forecast.samples).astype(np.int64)
    n_cells, horizon = forecast.shape
    cells, steps = sparse.eye_array(n_cells), [slice(t, t + 1) for t in range(horizon)]
    return np.asarray(sum_draws(forecast, cells, steps, most=n, seed=int(rng.integers(2**31))))


def _thinned(paths: np.ndarray, share: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    partly = np.broadcast_to(share < 1, paths.shape[1:])
    paths[:, partly] = rng.binomial(paths[:, partly], np.broadcast_to(share, partly.shape)[partly])
    return paths


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """The parts side by side, with each cell's values together in memory."""
    shape = *parts[0].shape[:2], sum(part.shape[2] for part in parts)
    return np.concatenate(parts, 2, out=np.empty(shape, np.result_type(*{x.dtype for x in parts})))
