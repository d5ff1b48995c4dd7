"""The synthetic city's true model, and its files."""

import jax
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes.mean import forecast_mean
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.baseline import Baseline
from motac_jax.hawkes.parts.kernels import ExponentialKernel
from motac_jax.hawkes.parts.lags import GeometricLags
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import in_float64
from motac_jax.support.files import PathLike
from motac_jax.support.progress import advance
from motac_jax.synthetic.city import city_background, write_city_roads
from motac_jax.synthetic.events import write_events

_AXIS = TimeAxis("2023-01-01", "1d")
_DAYS = 731
_WEEKDAYS = {"weekday.thu": 0.1, "weekday.fri": 0.3, "weekday.sat": 0.2, "weekday.sun": -0.4}


@in_float64
def write_synthetic_city(events: PathLike, roads: PathLike, *, seed: int = 0) -> RoadHawkes:
    """Write the demo's synthetic city, and return the model that made its events.

    Args:
        events: Where to write two years of events, as CSV.
        roads: Where to write the roads, as OpenStreetMap XML.
        seed: Fixes the background and the events.
    """
    advance("Building the synthetic city")
    write_city_roads(roads)
    substrate = Substrate.from_roads(roads)
    quirks = np.random.default_rng(seed).gamma(2, 0.5, substrate.n_cells)  # no two blocks alike
    truth = RoadHawkes(
        substrate,
        mu=0.04 * np.sqrt(city_background(substrate)) * quirks,
        alpha=0.12,
        kernel=ExponentialKernel(beta=0.035),
        lags=GeometricLags(decay=0.6),
        baseline=Baseline(calendar="weekday", coefficients=_WEEKDAYS, axis=_AXIS),
    )
    advance("Simulating its events")
    counts = np.asarray(truth.simulate(_DAYS, key=jax.random.key(seed)))
    write_events(events, counts, substrate, _AXIS, seed=seed)
    return truth


@in_float64
def weekday_effects(truth: RoadHawkes) -> dict[str, float]:
    """The city's weekday pattern as a fit with drift states it: on the whole rate, not on μ."""
    settled = np.arange(7 * 20, 7 * 21)
    nothing = Counts(np.zeros((truth.substrate.n_cells, 0)), truth.substrate, _AXIS)
    totals = np.asarray(forecast_mean(truth, nothing, int(settled[-1]) + 1)).sum(0)[settled]
    days = _AXIS.calendar(("weekday",), settled)
    monday = totals @ (1 - sum(days.values()))
    return {f"weekday.{name}": float(np.log(totals @ day / monday)) for name, day in days.items()}
