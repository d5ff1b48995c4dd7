"""The CDC's FluSight season 2023/24, replayed with the table as it was known in each week.

The score is the hub's: the weighted interval score of `log(1 + count)`, over 52 places and 1 to 4
weeks ahead, as a share of that of the hub's baseline.
"""

import jax
import numpy as np
import polars as pl

import motac_jax as mj
from benchmarks.harness import Row, data_file, in_fresh_process
from motac_jax.data.counts import seen_in

_LEVELS = np.array([0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99])
_WEEKS, _PATHS = 4, 500
_BASELINE, _ENSEMBLE, _WINNER = 0.3781, 0.709, 0.632
"""From the hub's archived forecasts. The last two are shares of the first."""


def _tables() -> list[mj.Counts]:
    """Each week's, oldest first. The places have no geography: all are equally far apart."""
    file = data_file("flusight/admissions_as_known.csv.gz")
    rows, found = pl.read_csv(file, schema_overrides={"location": pl.String}), []
    n_places = rows["location"].n_unique()
    places = mj.Substrate.from_travel_times(300 * (1 - np.eye(n_places)))
    for table in rows.sort("as_of", "location", "date").partition_by("as_of"):
        values = table["value"].to_numpy().reshape(n_places, -1)
        known, axis = np.isfinite(values), mj.TimeAxis("2022-02-07", "1w")
        found.append(mj.Counts(np.nan_to_num(values).astype(int), places, axis, observed=known))
    return found


def replay(auto: tuple[str, ...] | None) -> tuple[float, float]:
    """The score, and the coverage of the 90% intervals, with a refit every week."""
    *tables, final = _tables()
    forecaster = mj.HawkesForecaster(n_paths=_PATHS, auto=auto).reserve(final.n_steps)
    scores, held = [], []
    for counts in tables:
        forecaster = forecaster.fit(counts)
        later = final.window(counts.n_steps, min(counts.n_steps + _WEEKS, final.n_steps))
        forecast = forecaster.forecast(counts, _WEEKS, key=jax.random.key(0))
        known = np.broadcast_to(seen_in(later), later.shape)
        quantiles, y = (
            forecast.quantile(_LEVELS)[..., : later.n_steps][:, known],
            later.values[known],
        )
        error, levels = np.log1p(y) - np.log1p(quantiles), _LEVELS[:, None]
        scores.append(2 * (error * (levels - (error < 0))).mean(0))
        held.append((quantiles[2] <= y) & (y <= quantiles[-3]))
    return float(np.hstack(scores).mean() / _BASELINE), float(np.hstack(held).mean())


def run() -> list[Row]:
    """`HawkesForecaster` with no options, and with no momentum."""
    (score, held), without = (in_fresh_process(replay, x)[0] for x in (None, ("family", "annual")))
    detail = f"{without[0]:.3f} with no momentum; the ensemble {_ENSEMBLE}, the winner {_WINNER}"
    return [
        Row("FluSight 2023/24", score, "× the baseline's score", None, _ENSEMBLE, detail),
        Row("Its 90% intervals", held, "held", 0.85, None, f"{without[1]:.2f} with no momentum"),
    ]
