"""How the last forecast did, in the steps that have come in since."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import sparse

from motac_jax.data.counts import Counts, completeness_of
from motac_jax.hawkes.forecast.horizon import as_recorded
from motac_jax.models.forecaster import Forecaster
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sums import INTERVAL_90, Groups, sum_quantiles, summed
from motac_jax.substrate.names import place_names
from motac_jax.support.errors import UnsupportedError

_LEAST_HORIZON, _MOST_HORIZON = 28, 366
_MOST_COUNTS = 2**17  # cells times steps, on each sampled path
_WHOLE = [slice(None)]


def steps_since(old: Counts, new: Counts) -> Counts:
    """The steps of `new` after the end of `old`, as many as a forecast can cheaply reach."""
    assert old.axis
    assert new.axis
    first = new.axis.offset_of(old.axis) + old.n_steps
    most = int(np.clip(_MOST_COUNTS // new.n_cells, _LEAST_HORIZON, _MOST_HORIZON))
    return new.window(first, min(new.n_steps, first + most))


def last_forecast(forecaster: Forecaster, old: Counts, horizon: int, key: jax.Array) -> Forecast:
    """The forecast from the history as it was known, for one step if the model sees no further."""
    try:
        return forecaster.forecast(old, horizon, key=key)
    except UnsupportedError:
        return forecaster.forecast(old, 1, key=key)


def review(forecast: Forecast, came: Counts, key: jax.Array) -> dict[str, Any] | None:
    """A forecast beside what `came`, which starts with it; `None` if none of that is complete.

    A step is judged if it is complete in half of the places that report, and a place if it is
    complete in all of those steps. Where the delays of reports are known, what is in so far is
    judged against that share of the forecast. See `Update.last_forecast`.
    """
    assert came.axis
    came = came.window(0, forecast.shape[1])
    assert came.axis
    share = completeness_of(came)
    so_far = bool(came.delays and forecast.rates is not None and (share % 1).any())
    forecast = _thinned(forecast, share, key) if so_far else forecast
    complete = np.broadcast_to(share > 0 if so_far else share == 1, came.shape)
    if not complete.any():
        return None
    steps = np.flatnonzero(complete[complete.any(1)].mean(0) >= 0.5)
    if not (len(steps) and len(cells := np.flatnonzero(complete[:, steps].all(1)))):
        return None
    each = sparse.eye_array(came.n_cells, format="csr")[cells]
    whole, names = sparse.csr_array(each.sum(0)[None]), place_names(came.substrate)

    def judged(own: Forecast, counts: Counts, groups: Groups) -> list[dict[str, Any]]:
        return _outcomes(_at(own, steps), counts.values[:, steps], groups)

    places = [
        {"place": names[cell], "cell": cell} | outcome
        for cell, outcome in zip(cells.tolist(), judged(forecast, came, each), strict=True)
    ]
    inside: list[Any] = [place["inside"] for place in places]
    return {
        "start": str(came.axis.dates(steps[0])),
        "end": str(came.axis.dates(steps[-1])),
        "steps": len(steps),
        "steps_not_judged": came.n_steps - len(steps),
        "so_far": so_far,
        "total": judged(forecast, came, whole)[0],
        "share_inside": None if None in inside else float(np.mean(inside)),
        "by_type": {
            name: judged(own, came.types[name], whole)[0] for name, own in forecast.types.items()
        },
        "by_place": places,
    }


def _thinned(forecast: Forecast, share: np.ndarray, key: jax.Array) -> Forecast:
    types = {name: _thinned(own, share, key) for name, own in forecast.types.items()}
    return replace(as_recorded(forecast, share, np.zeros((1, 1)), key), types=types)


def _at(forecast: Forecast, steps: np.ndarray) -> Forecast:
    """The forecast of these steps alone."""

    def cut(values: Any) -> Any:
        by_step = np.ndim(values) >= 2 and np.shape(values)[-1] == forecast.shape[1]
        return np.asarray(values)[..., steps] if by_step else values

    arrays = ("mean", "rates", "dispersion", "samples", "chance")
    types = {name: _at(own, steps) for name, own in forecast.types.items()}
    return replace(forecast, **{name: cut(getattr(forecast, name)) for name in arrays}, types=types)


def _outcomes(forecast: Forecast, y: np.ndarray, groups: Groups) -> list[dict[str, Any]]:
    """For each group: what was expected and observed, and whether that is inside the interval."""
    unit, mean = "events", forecast.mean
    if mean is None:
        unit, mean, y = "places with an event", forecast.p_any, y > 0
    expected, observed = (summed(x, groups, _WHOLE)[:, 0].tolist() for x in (mean, y))
    ends = sum_quantiles(forecast, INTERVAL_90, groups, _WHOLE)
    intervals = [None] * len(observed) if ends is None else ends[..., 0].T.astype(int).tolist()
    return [
        {
            "expected": due,
            "observed": found,
            "interval_90": interval,
            "inside": interval and interval[0] <= found <= interval[1],
        }
        | ({} if unit == "events" else {"of": unit})
        for due, found, interval in zip(expected, observed, intervals, strict=True)
    ]
