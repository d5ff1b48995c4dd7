"""Finding alerts: which steps are scanned, against how many paths, and what is returned."""

import math

import jax
import numpy as np

from motac_jax.data.counts import Counts, completeness_of
from motac_jax.data.time_axis import TimeAxis
from motac_jax.evaluation.alerts.choice import apart
from motac_jax.evaluation.alerts.paths import sampled_windows
from motac_jax.evaluation.alerts.result import Alert, Alerts
from motac_jax.evaluation.alerts.scan import Moments, scan
from motac_jax.evaluation.alerts.zones import Zones, ladder
from motac_jax.evaluation.scores import check_share
from motac_jax.models.forecaster import Forecaster
from motac_jax.substrate.names import place_names
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError, UnsupportedError

_RECENT_DAYS = 14
_RECENT_STEPS = 4, 168  # the least and the most, whatever their length
_MOST_PATHS = 999
_PATHS_BEYOND_LEVEL = 10  # fewer would make the threshold noisy, which costs power
_PATHS_FOR_MOMENTS = 200
_WORK = 2**28  # neighbours × windows × types × paths, beyond which there are fewer paths


def find_alerts(
    forecaster: Forecaster,
    counts: Counts,
    steps: int,
    *,
    key: jax.Array,
    level: float = 0.05,
    max_steps: int | None = None,
    n_paths: int | None = None,
) -> Alerts:
    """Clusters of places and recent steps with more events than the model expected.

    This is the expectation-based scan of Neill, Moore, Sabhnani and Daniel (2005). Zones are each
    cell's nearest by travel time, and the whole area; windows end at the last recorded step. A
    cluster's p-value is the rank of its score among the highest scores of the model's own paths.
    Counts that were not observed play no part, and those partly recorded meet thinned paths.

    Args:
        forecaster: A model that gives samples or a distribution, fitted before the new steps. One
            that forecasts a single step scans only the last.
        counts: The history, which ends with the new steps.
        steps: How many steps are new.
        key: The source of randomness.
        level: The chance of any alert in one call, if the model is right.
        max_steps: Of more new steps, only so many last ones are scanned. By default it is 14 days,
            but from 4 to 168 steps; with no dates, 14 steps.
        n_paths: The paths behind the p-values. By default 999 or, on a large map, fewer; but at
            least `10 / level - 1`.

    Raises:
        UnsupportedError: If the model gives no distribution of counts.
    """
    if not isinstance(forecaster, Forecaster) or not isinstance(counts, Counts):
        raise InputError(
            f"alerts need a fitted forecaster and Counts, not {type(forecaster).__name__} and "
            f"{type(counts).__name__}; use HawkesForecaster().fit(past), and Counts(y, substrate)"
        )
    level, scanned = check_share("level", level), _scanned(counts, steps, max_steps)
    n_paths = _n_paths(n_paths, level, counts, len(scanned))
    if not scanned:
        return Alerts((), scanned, level, n_paths)
    n_sampled = n_paths + _PATHS_FOR_MOMENTS
    try:
        windows = sampled_windows(forecaster, counts, scanned, n_sampled, key)
    except UnsupportedError:
        if len(scanned) == 1:
            raise
        scanned = scanned[-1:]
        windows = sampled_windows(forecaster, counts, scanned, n_sampled, key)

    zones, clusters, highest = Zones.of(counts.substrate), [], np.zeros(n_paths)
    for own in windows.values():
        y, others = np.split(own.y, [1 + n_paths], axis=2)
        found, of_paths = scan(zones, Moments.of(own.mean, others), y)
        clusters.append(found)
        highest = np.maximum(highest, of_paths)

    chosen = list(apart(zones, clusters, np.sort(highest), level))
    names, alerts = place_names(counts.substrate) if chosen else [], []
    for kind, cells, window, score, p_value in sorted(chosen, key=lambda each: -each.score):
        (name, own), last = list(windows.items())[kind], scanned[-ladder(len(scanned))[window] :]
        alert = Alert(
            tuple(cells.tolist()),
            tuple(names[cell] for cell in cells),
            len(cells) == counts.n_cells,
            last,
            *_dated(counts.axis, last),
            type=name,
            observed=int(own.y[cells, window, 0].sum()),
            expected=float(own.mean[cells, window].sum()),
            score=score,
            p_value=p_value,
        )
        alerts.append(alert)
    return Alerts(tuple(alerts), scanned, level, n_paths)


def _scanned(counts: Counts, steps: int, max_steps: int | None) -> range:
    """The most recent of the new steps, up to the last in which anything was recorded."""
    first = counts.n_steps - whole_number("steps", steps)
    if first < 1:
        raise InputError(
            f"the new steps need a history before them, but they are {steps:,} of "
            f"{counts.n_steps:,}; pass counts that hold both"
        )
    if max_steps is None:
        days = counts.axis.step_days if counts.axis else 1
        max_steps = int(np.clip(round(_RECENT_DAYS / days), *_RECENT_STEPS))
    recorded = np.flatnonzero(completeness_of(counts)[:, first:].any(0))
    stop = first + int(recorded.max(initial=-1)) + 1
    return range(max(first, stop - whole_number("max_steps", max_steps)), stop)


def _n_paths(given: int | None, level: float, counts: Counts, n_steps: int) -> int:
    if given is None:
        work = len(counts.substrate.sources) * len(ladder(n_steps or 1)) * (1 + len(counts.types))
        return max(min(_WORK // work, _MOST_PATHS), math.ceil(_PATHS_BEYOND_LEVEL / level) - 1)
    if 1 / (whole_number("n_paths", given) + 1) > level:
        raise InputError(
            f"no p-value from {given:,} paths can reach a level of {level:g}; "
            f"give n_paths of at least {math.ceil(1 / level) - 1:,}, or leave it out"
        )
    return int(given)


def _dated(axis: TimeAxis | None, steps: range) -> tuple[str | None, str | None, tuple[str, ...]]:
    if axis is None:
        return None, None, ()
    start, end = map(str, axis.times([steps.start, steps.stop]))
    dates = axis.dates([steps[0], steps[-1]])
    is_by_day = (dates == dates.astype("datetime64[D]")).all() and axis.step_days >= 1
    return start, end, tuple(np.datetime_as_string(dates, "D" if is_by_day else "m").tolist())
