"""The strongest of the plain forecasts: a mix of four moving averages."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import scipy
from scipy import sparse

from motac_jax.data.counts import Counts, seen_in, steps_seen
from motac_jax.hawkes.drift.sums import discounts
from motac_jax.hawkes.reach import reach_of
from motac_jax.models.baselines import SeasonalMean, calendar_factor
from motac_jax.models.common import check_counts_given, check_same_cells, not_fitted
from motac_jax.models.forecaster import Follower
from motac_jax.models.paths import WithPaths, from_errors
from motac_jax.probability.forecast import Forecast
from motac_jax.substrate.derived import derived
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.choices import whole_number
from motac_jax.support.products import exponential_sums, weighted_sums

_NAMES = ("long_run", "own", "around", "level")
_MEMORIES = (np.inf, 64, 256, 16)
_SUM_OF = [0, 1, 2, 0]  # whose sums each average scales: the level takes the long run's
_REACH = 0.6  # of the smoothing, in times to the nearest neighbour
_WARM_UP = 1 / 4
_RUN_ENTRIES = 2**16  # cells by steps
_LEAST_LONG_RUN = 1e-3  # so that no rate is zero
_MOST_NEWTON_STEPS = 50
_TOLERANCE = 1e-11  # of the gain that a step promises, in nats per event


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingAverage(WithPaths):
    """A non-negative mix of four averages, times the calendar factor of `SeasonalMean`.

    They are the cell's running mean; its average over a memory of 64 steps; its surroundings' over
    256; and its running mean times the whole area's level over 16. Counts are Poisson, and every
    step ahead has the same averages.

    Attributes:
        calendar: Terms of `TimeAxis.calendar`. `None` takes those that suit the steps.
        seasonal: The calendar factor and the running mean's prior. This and the fields below are
            set by `fit`.
        weights: Of the four averages: the likeliest for the last three quarters of the history.
        converged: Whether the searches reached their optima.
    """

    calendar: tuple[str, ...] | None = None
    seasonal: SeasonalMean | None = field(default=None, repr=False)
    weights: np.ndarray | None = None
    converged: bool = True

    def fit(self, past: Counts) -> "MovingAverage":
        """Return a copy fitted to the observed steps of `past`."""
        check_counts_given("moving-average", past)
        seasonal = SeasonalMean(calendar=self.calendar).fit_rates(past)
        counts, at_events, by_step = [], [], []
        for y, seen, sums, scales in _replayed(seasonal, past):
            step, cell = np.divmod(np.flatnonzero((y > 0) & seen), y.shape[1])
            counts.append(y[step, cell])
            at_events.append(sums[step, :, cell][:, _SUM_OF] * scales[step])
            in_all = (sums if seen.all() else sums * seen[:, None]).sum(2)
            by_step.append(np.c_[(y * seen).sum(1), in_all[:, _SUM_OF] * scales])
        observed, averages = np.hsplit(np.vstack(by_step), [1])
        totals = averages.sum(0)
        weights, converged = _likeliest(np.concatenate(counts), np.vstack(at_events), totals)
        converged = converged and seasonal.converged
        # By step of the record, with 0 for the warm-up and for those that were not observed
        steps, series = np.flatnonzero(steps_seen(past)), np.zeros((2, past.n_steps))
        series[:, steps[-len(observed) :]] = observed[:, 0], averages @ weights
        factor = calendar_factor(seasonal, past, np.arange(past.n_steps))
        levels = zip(discounts(_MEMORIES), weights, strict=True)
        shocks = from_errors(series[0], series[1], factor, levels)
        return replace(self, seasonal=seasonal, weights=weights, converged=converged, **shocks)

    def forecast(self, past: Counts, horizon: int, *, key: jax.Array | None = None) -> Forecast:
        """Poisson counts for the `horizon` steps after `past`."""
        sums, exposure, coming = _sums_so_far(self, past, whole_number("horizon", horizon))
        mean = np.outer(_level(self, past.substrate, sums, exposure), coming)
        return self.with_paths(Forecast.from_mean(mean), key)

    def follow(self: Any, past: Counts, steps: int) -> Follower:
        """The forecast of each of the next `steps`, as their counts come in."""
        (sums, exposure, coming), discount = _sums_so_far(self, past, steps), discounts(_MEMORIES)
        for factor in coming:
            level = _level(self, past.substrate, sums, exposure)
            step = yield Forecast.from_mean(factor * level[:, None])
            counts = np.where(step.seen, step.values, factor * self.seasonal.level.rates)
            sums, exposure = discount[:, None] * sums + counts, discount * exposure + factor

    def describe(self) -> dict[str, Any]:
        """The fit in plain values."""
        weights = () if self.weights is None else self.weights.tolist()
        parameters = dict(zip(_NAMES, weights, strict=False))
        parameters |= self.seasonal.effects if self.seasonal else {}
        return {"converged": self.converged, "log_likelihood": None, "parameters": parameters}


def _sums_so_far(fitted: MovingAverage, past: Counts, steps: int) -> tuple[np.ndarray, ...]:
    """Each memory's sums of the counts and of the factor, and the factor of the next `steps`."""
    seasonal = fitted.seasonal
    if seasonal is None or fitted.weights is None or seasonal.level.rates is None:
        raise not_fitted("this baseline")
    check_same_cells("this baseline", past, len(seasonal.level.rates))
    factor = calendar_factor(seasonal, past, np.arange(past.n_steps + steps))
    before, coming = np.split(factor, [past.n_steps])
    recorded = steps_seen(past)
    age = recorded.sum() - recorded.cumsum()
    windows = np.exp(-age[None, :] / np.array(_MEMORIES)[:, None]) * recorded[None, :]
    windows[windows < 1e-30] = 0  # subnormal numbers are slow
    return weighted_sums(windows, _history(seasonal, past)), windows @ before, coming


def _level(fitted: Any, cells: Substrate, sums: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The rates at a calendar factor of 1."""
    running = sums[0] + fitted.seasonal.level.prior_shape
    own = np.array([running, sums[1], _smoother(cells) @ sums[2]])
    return fitted.weights * _scales(fitted.seasonal, sums.sum(1), exposure) @ own[_SUM_OF]


def one_step_means(fitted: MovingAverage, past: Counts) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The counts that the weights were fitted to and their forecasts, a few steps at a time."""
    assert fitted.seasonal is not None
    assert fitted.weights is not None
    of_sum = np.eye(3)[_SUM_OF] * fitted.weights[:, None]
    for y, seen, sums, scales in _replayed(fitted.seasonal, past):
        mean = ((scales @ of_sum)[:, None] @ sums)[:, 0]
        yield (y.T, mean.T) if seen.all() else (y[seen], mean[seen])


@derived
def _smoother(substrate: Substrate) -> sparse.csr_array:
    """Spreads each cell's events over its surroundings, keeping their number."""
    matrix = substrate.travel_times()
    scaled = matrix.data / (_REACH * reach_of(substrate).near)
    matrix.data = np.exp(-scaled) * (scaled <= 3.6)
    matrix.eliminate_zeros()
    return sparse.csr_array(matrix @ sparse.diags_array(1 / matrix.sum(0)))


def _scales(seasonal: Any, area: Any, exposure: Any) -> np.ndarray:
    """The factors that turn the four averages' sums into rates.

    `area` is all cells' events and `exposure` the calendar factor, each summed over every memory.
    """
    shape, n_cells = seasonal.level.prior_shape, len(seasonal.level.rates)
    own, around, recent = (1 / (each + 1e-6) for each in exposure[1:])
    running = 1 / (shape / seasonal.level.prior_mean + exposure[0])
    return np.array([running, own, around, recent * area[3] / (shape * n_cells + area[0])])


def _history(seasonal: SeasonalMean, past: Counts) -> np.ndarray:
    """The counts, with the seasonal mean for a cell that was offline while others were not."""
    if len(seen := seen_in(past)) == 1:
        return past.values
    factor = calendar_factor(seasonal, past, np.arange(past.n_steps))
    return np.where(seen, past.values, np.outer(np.asarray(seasonal.level.rates), factor))


def _replayed(seasonal: Any, past: Counts) -> Iterator[tuple[np.ndarray, ...]]:
    """Runs of the observed steps after the warm-up, with steps on the first axis of each array.

    Yields:
        The counts, which of them were observed, the cells' three sums before them, and the
        `_scales` times the calendar factor.
    """
    seen, y = seen_in(past), _history(seasonal, past)
    steps = np.flatnonzero(seen.any(0))
    if len(steps) < past.n_steps:
        y, seen = y.take(steps, 1), seen.take(steps, 1)
    factor, discount = calendar_factor(seasonal, past, steps), discounts(_MEMORIES)
    area, exposure = ([exponential_sums(x, each) for each in discount] for x in (y.sum(0), factor))
    scales, first = (_scales(seasonal, area, exposure) * factor).T, int(_WARM_UP * len(steps))
    now = np.outer([seasonal.level.prior_shape, 0, 0], np.ones(len(y)))
    smoother, size = _smoother(past.substrate), max(8, _RUN_ENTRIES // len(y))
    for start in range(0, len(steps), size):
        run = slice(start, start + size)
        counts = y[:, run].astype(float)
        added = np.array([counts.T, counts.T, (smoother @ counts).T])
        sums = np.empty((counts.shape[1], *now.shape))
        for step in range(len(sums)):
            sums[step], now = now, discount[:3, None] * now + added[:, step]
        if (early := max(first - start, 0)) < len(sums):
            yield tuple(x[early:] for x in (added[0], seen.T[run], sums, scales[run]))


def _likeliest(y: np.ndarray, rates: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, bool]:
    """The weights `w ≥ 0` that maximise `Σ y log(rates @ w) - totals @ w`, and whether found.

    Where counts are large the averages are nearly collinear, and a quasi-Newton search stalls. So
    each step maximises the exact quadratic expansion, by non-negative least squares.
    """
    if not len(y):
        return np.eye(len(totals))[0], True
    share, scale = y / y.sum(), np.divide(y.sum(), totals, np.zeros(len(totals)), where=totals > 0)
    rates = rates * scale

    def loss(weights: np.ndarray) -> float:
        return weights.sum() - share @ np.log(rates @ weights)

    least, weights = _LEAST_LONG_RUN * np.eye(len(totals))[0], np.full(len(totals), 0.25)
    for _ in range(_MOST_NEWTON_STEPS):
        relative = rates / (rates @ weights)[:, None]
        slope, curvature = 1 - share @ relative, (relative.T * share) @ relative
        root = np.linalg.cholesky(curvature + 1e-10 * np.diag(1 + np.diag(curvature)))
        target = root.T @ (weights - least) - np.linalg.solve(root, slope)
        step = least + scipy.optimize.nnls(root.T, target)[0] - weights
        if -slope @ step < _TOLERANCE:
            return (weights + step) * scale, True
        before = loss(weights)
        while loss(weights + step) > before + 0.1 * slope @ step and -slope @ step > _TOLERANCE:
            step /= 2
        weights = weights + step
    return weights * scale, False
