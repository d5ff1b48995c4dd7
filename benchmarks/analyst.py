"""The timed rival: an analyst's own script, from a CSV of events to a LightGBM backtest.

`python -m benchmarks.analyst EVENTS CELL_SIZE_M HOLDOUT_DAYS` trains one model quickly, predicts
all the held-out days at once, and prints its gain over each cell's historical average as JSON.
"""

import json
import sys

import numpy as np
import polars as pl
from scipy import optimize, special

from benchmarks import boosting

_EQUATOR_RADIUS_M, _ECCENTRICITY_2 = 6_378_137.0, 6.694_379_990_14e-3  # WGS 84


def daily_counts(file: str, cell_size_m: float, holdout: int) -> tuple[np.ndarray, np.ndarray]:
    """`(cells, days)` counts on the squares with an event in training, and their centres."""
    date = pl.col("time").str.to_datetime("%Y-%m-%d %H:%M:%S").dt.epoch("d")
    table = pl.scan_csv(file).select("lon", "lat", day=date - date.min()).collect()
    points, day = table.select("lon", "lat").to_numpy(), table["day"].to_numpy()

    low, high = points.min(0), points.max(0)
    middle = (low + high) / 2
    side = cell_size_m / _metres_per_degree(middle[1])
    columns, rows = size = ((high - low) // side + 1).astype(int)
    corner = middle - size * side / 2
    column, row = ((points - corner) // side).astype(int).T

    y = np.zeros((rows * columns, day.max() + 1), np.float32)
    np.add.at(y, (row * columns + column, day), 1)
    kept = np.flatnonzero(y[:, :-holdout].any(1))
    return y[kept], corner + (np.column_stack([kept % columns, kept // columns]) + 0.5) * side


def _metres_per_degree(lat: float) -> np.ndarray:
    """Of longitude and of latitude."""
    w = 1 - _ECCENTRICITY_2 * np.sin(np.radians(lat)) ** 2
    across = np.radians(_EQUATOR_RADIUS_M) / np.sqrt(w)
    return across * np.array([np.cos(np.radians(lat)), (1 - _ECCENTRICITY_2) / w])


def gamma_shape(totals: np.ndarray) -> float:
    """The shape of the gamma prior on the cells' rates, by maximum marginal likelihood."""
    mean = totals.mean()

    def loss(shape: float) -> float:
        ways = special.gammaln(totals + shape).mean() - special.gammaln(shape)
        return shape * np.log1p(mean / shape) + mean * np.log1p(shape / mean) - ways

    return optimize.minimize_scalar(loss, bounds=(0.01, 100)).x


def backtest(y: np.ndarray, centres: np.ndarray, holdout: int) -> float:
    """Nats per event over each cell's shrunk average, one day ahead."""
    days, split = np.arange(y.shape[1]), y.shape[1] - holdout
    weekday, past = days % 7, y[:, :split]
    by_weekday = np.bincount(weekday[:split], past.sum(0)) / np.bincount(weekday[:split])
    factor = (by_weekday / by_weekday.mean())[weekday]
    totals = past.sum(1, dtype=float)
    features = boosting.Features(*centres.T, gamma_shape(totals), totals.mean() / split)

    running, recent = features.rates_before(y, factor)
    used = (days >= boosting.TRAINED_FROM * split) & (days < split)
    at, weights = boosting.subsample(y, running, used, zeros_per_event=5)
    test = np.nonzero(np.broadcast_to(days >= split, y.shape))
    both, n = tuple(np.hstack([at, test])), len(weights)
    x = features.rows(running, recent, both, weekday[both[1]])
    guess = boosting.first_guess(x, 0) * factor[both[1]]

    late = at[1] >= boosting.VALIDATED_FROM * split
    trees = boosting.train((x[:n], y[at], weights, guess[:n]), late, 30, learning_rate=0.08, seed=0)
    mean = guess[n:] * np.exp(trees.predict(x[n:], raw_score=True))
    usual = features.running_mean(totals, split)[test[0]]
    return float((y[test] * np.log(mean / usual) - mean + usual).sum() / y[test].sum())


def main(file: str, cell_size_m: str, holdout: str) -> None:
    """The cells' totals and the loaded packages are printed for the caller to check."""
    y, centres = daily_counts(file, float(cell_size_m), int(holdout))
    report = {
        "gain": backtest(y, centres, int(holdout)),
        "days": y.shape[1],
        "totals": y.sum(1).tolist(),
        "packages": sorted({name.partition(".")[0] for name in sys.modules}),
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
