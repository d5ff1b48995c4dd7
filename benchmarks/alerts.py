"""Do alerts come as rarely as their level says, and do they find a rise?

`HawkesForecaster` is fitted once to each record, and each later week is scanned as an update would.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import signal

import motac_jax as mj
from benchmarks import workloads
from benchmarks.harness import Row, in_fresh_process, timed
from benchmarks.panels import PANELS

_SETS, _TRAINING_WEEKS, _TEST_WEEKS = 4, 104, 100
_SIDES = 8, 5  # of the synthetic grids; the targets are for the first
_PER_WEEK = 2.0  # events in the average cell
_WANDER, _MEMORY_DAYS = 0.2, 180
_SHOCKS = {"1d": 0.2, "1w": 0.15}
_EXPECTED, _RISE = 10, 3
_MOST_WEEKS = 26  # of a daily panel, whose scans take seconds each
_TAINAN = 120.03, 22.89, 120.65, 23.41


def synthetic(side: int, step: str, rng: np.random.Generator) -> tuple[mj.Counts, Any, Any]:
    """Counts on a square of 500 m cells, their rates before the shocks, and each step's shock."""
    days = 1 if step == "1d" else 7
    n_steps, keep = (_TRAINING_WEEKS + _TEST_WEEKS) * 7 // days, np.exp(-days / _MEMORY_DAYS)
    changes = _WANDER * np.sqrt(1 - keep**2) * rng.normal(size=n_steps)
    level = np.exp(signal.lfilter([1], [1, -keep], changes))
    rates = rng.gamma(2, _PER_WEEK / 2 * days / 7, (side * side, 1)) * level
    shock = rng.lognormal(-(_SHOCKS[step] ** 2) / 2, _SHOCKS[step], n_steps)
    row, column = np.divmod(np.arange(side * side), side)
    seconds = 60 * np.hypot(row[:, None] - row, column[:, None] - column)
    cells = mj.Substrate.from_travel_times(seconds, cutoff_s=300)
    return (
        mj.Counts(rng.poisson(rates * shock), cells, mj.TimeAxis("2020-01-06", step)),
        rates,
        shock,
    )


def quiet_and_risen(side: int, step: str, n_sets: int) -> np.ndarray:
    """`(weeks, 2)`: whether a week has an alert, and whether a rise planted in it is found."""
    week, found = 7 if step == "1d" else 1, []
    for number in range(n_sets):
        rng = np.random.default_rng([side, week, number])
        counts, rates, shock = synthetic(side, step, rng)
        fitted = mj.HawkesForecaster().fit(counts.window(0, _TRAINING_WEEKS * week))
        seconds = counts.substrate.travel_times()
        for stop in range((_TRAINING_WEEKS + 1) * week, counts.n_steps + 1, week):
            quiet, new, key = counts.window(0, stop), slice(stop - week, stop), jax.random.key(stop)
            around = seconds[[rng.integers(counts.n_cells)]]
            nearest = around.indices[np.lexsort((rng.random(around.nnz), around.data))]
            zone = nearest[: np.abs(rates[nearest, new].sum(1).cumsum() - _EXPECTED).argmin() + 1]
            y = quiet.values.copy()
            y[zone, new] += rng.poisson((_RISE - 1) * rates[zone, new] * shock[new])
            alerts = mj.find_alerts(fitted, replace(quiet, values=y), week, key=key)
            is_found = any(set(x.cells) & set(zone) and not x.is_whole_area for x in alerts)
            found.append([bool(mj.find_alerts(fitted, quiet, week, key=key)), is_found])
    return np.array(found)


def by_week(name: str) -> tuple[mj.Substrate, list[mj.Alerts]]:
    """The alerts of weeks spread over a panel's test period, if anything was recorded in them."""
    panel = PANELS[name]
    counts, week = panel.counts(), 7 if panel.step == "1d" else 1
    start = counts.n_steps - panel.holdout
    fitted = mj.HawkesForecaster().fit(counts.window(0, start))
    stops = list(range(start + week, counts.n_steps + 1, week))
    stops = stops if week == 1 else stops[:: -(-len(stops) // _MOST_WEEKS)]
    each = [mj.find_alerts(fitted, counts.window(0, n), week, key=jax.random.key(n)) for n in stops]
    return counts.substrate, [alerts for alerts in each if alerts.steps]


def _tainan(cells: mj.Substrate, weeks: list[mj.Alerts]) -> Row:
    west, south, east, north = _TAINAN
    inside = (west < cells.lon) & (cells.lon < east) & (south < cells.lat) & (cells.lat < north)
    found = [
        f"{alert.dates[0]}: {alert.observed} for {alert.expected:.1f}, p = {alert.p_value:.3f}"
        for alerts in weeks
        for alert in [x for x in alerts if inside[list(x.cells)].mean() > 0.5][:1]
        if alert.dates[0].startswith("2015")
    ]
    return Row(
        "Taiwan dengue: alerts in Tainan in 2015", len(found), "weeks", detail="; ".join(found)
    )


def _city_seconds() -> float:
    city = workloads.city(100, 100)
    counts = mj.Counts(city.y, mj.Substrate.from_travel_times(city.d), mj.TimeAxis("2024-01-01"))
    fitted = mj.HawkesForecaster().fit(counts.window(0, counts.n_steps - 7))
    return timed(lambda: mj.find_alerts(fitted, counts, 7, key=jax.random.key(0)))[0]


def synthetic_rows(side: int, step: str) -> list[Row]:
    """The share of quiet weeks with an alert, and of planted rises that are found."""
    has_target = side == _SIDES[0]
    found = in_fresh_process(quiet_and_risen, side, step, _SETS if has_target else _SETS // 2)[0]
    name, detail = f"{side * side} synthetic cells, steps of {step}", f"{len(found)} weeks"
    (alerted, power), bounds = found.mean(0), (0.02, 0.08, 0.9) if has_target else (None,) * 3
    return [
        Row(f"{name}: quiet", alerted, "with an alert", *bounds[:2], detail),
        Row(f"{name}: a threefold rise", power, "found", bounds[2], None, detail),
    ]


def panel_rows(name: str) -> list[Row]:
    """The share of a real panel's weeks with an alert."""
    cells, weeks = in_fresh_process(by_week, name)[0]
    n = sum(map(bool, weeks))
    row = Row(name, n / len(weeks), "of weeks with an alert", detail=f"{n} of {len(weeks)}")
    return [row, _tainan(cells, weeks)] if name == "Taiwan dengue" else [row]


def run() -> list[Row]:
    """Each record has a process of its own, which returns its memory."""
    seconds, peak = in_fresh_process(_city_seconds)
    return [
        *(row for side in _SIDES for step in _SHOCKS for row in synthetic_rows(side, step)),
        *(row for name in PANELS for row in panel_rows(name)),
        Row("A first scan of the city's week", seconds, "s", detail=f"{peak:.1f} GB with the fit"),
    ]
