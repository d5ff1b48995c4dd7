"""Sampled forecasts and their quantiles, against NumPy and SciPy."""

import contextlib

import jax
import numpy as np

import motac_jax as mj
from benchmarks import baseline, workloads
from benchmarks.harness import Row, Skipped, median_time
from benchmarks.panels import PANELS
from motac_jax.storage.quantiles import HUB_QUANTILES

_KEY = 0


def _city() -> Row:
    """In JAX's default precision, which is float32 unless the user turned float64 on."""
    city, key = workloads.city(), jax.random.key(_KEY)
    model, w = city.model(true=True), city.alpha * workloads.weights(city.d, workloads.BETA)
    ours = median_time(lambda: mj.forecast_probabilistic_horizon(model, city.y, 14, key=key), 3)
    theirs = median_time(
        lambda: baseline.sample_paths(w, city.mu, workloads.LAGS, city.y, 14, 200), 3
    )
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    return Row("200 sampled paths of 14 steps", theirs / ours, "× its speed", 0.75, detail=detail)


def _iraq(work: str, auto: tuple[str, ...] | None) -> Row:
    """The rival only draws counts at the rates that our paths found."""
    panel, key, rng = PANELS["Iraq attacks"], jax.random.key(_KEY), np.random.default_rng(0)
    counts = panel.counts()
    counts = counts.window(0, counts.n_steps - panel.holdout)
    fitted = mj.HawkesForecaster(auto=auto).fit(counts)
    rates, kappa = fitted.forecast(counts, 28, key=key).rates, fitted.model.family.dispersion
    ours = median_time(lambda: fitted.forecast(counts, 28, key=key), 3)
    theirs = median_time(lambda: rng.negative_binomial(kappa, kappa / (kappa + rates)), 3)
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    return Row(work, ours / theirs, "× NumPy's draws", None, 2.5, detail)


def _quantiles() -> Row:
    """52 places by 4 weeks, with synthetic counts in the hundreds on 500 paths."""
    rng, levels, kappa = np.random.default_rng(0), np.array(HUB_QUANTILES), 10.0
    rates = 300 * rng.lognormal(0, 0.7, (52, 1)) * rng.lognormal(0, 0.3, (500, 52, 4))
    forecast = mj.Forecast(mean=rates.mean(0), rates=rates, dispersion=kappa)

    def bisected(level: float) -> np.ndarray:
        low, high = np.full(rates.shape[1:], -1), np.ceil(rates.max(0) / (1 - level))
        while (high - low > 1).any():
            reached = forecast.cdf(middle := (low + high) // 2) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    if not np.array_equal(forecast.quantile(levels), [bisected(level) for level in levels]):
        raise RuntimeError("the quantiles differ from those found by bisection")
    ours = median_time(lambda: forecast.quantile(levels), 3)
    theirs = median_time(lambda: [bisected(level) for level in levels], 3)
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    return Row("23 quantiles of large counts", ours / theirs, "× bisection", None, 0.1, detail)


def run() -> list[Row]:
    """The rows of the Iraq panel are left out if its data is not here."""
    rows, work = [_city(), _quantiles()], "200 negative binomial paths of 28 days in Iraq"
    with contextlib.suppress(Skipped):
        rows += [_iraq(work, ("family", "annual")), _iraq("The same with momentum", None)]
    return rows
