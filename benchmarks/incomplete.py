"""Late last steps with no report dates: how often they are seen, and how often wrongly."""

import jax
import numpy as np

import motac_jax as mj
from benchmarks.harness import Row
from benchmarks.panels import PANELS
from motac_jax.data.completeness import marked_incomplete

_LATE = [0.7, 0.4, 0.15]
_ORIGINS = 400


def _late(counts: mj.Counts, rng: np.random.Generator) -> mj.Counts:
    y = counts.values.copy()
    y[:, -len(_LATE) :] = rng.binomial(y[:, -len(_LATE) :], _LATE)
    return mj.Counts(y, counts.substrate, counts.axis)


def _share_marked(records: list[mj.Counts]) -> float:
    return 100 * float(np.mean([not marked_incomplete(each).mask[-1] for each in records]))


def run() -> list[Row]:
    """Each panel is cut at up to 400 origins in its last four fifths."""
    rows, rng, whole = [], np.random.default_rng(0), mj.Substrate.from_travel_times([[0.0]])
    for name, panel in PANELS.items():
        counts = panel.counts()
        total = mj.Counts(counts.values.sum(0)[None], whole, counts.axis)
        origins = np.unique(np.linspace(total.n_steps // 5, total.n_steps, _ORIGINS).astype(int))
        records = [total.window(0, origin) for origin in origins]
        late = [_late(each, rng) for each in records]
        rows.append(Row(f"{name}: wrongly called incomplete", _share_marked(records), "%", None, 2))
        rows.append(Row(f"{name}: found with 70%, 40% and 15% in", _share_marked(late), "%"))
    return [*rows, *_forecasts(PANELS["Chicago crime"].counts(), rng)]


def _forecasts(counts: mj.Counts, rng: np.random.Generator) -> list[Row]:
    """Next week's total after late days, over that after complete ones, at 13 weekly origins."""
    origins = counts.n_steps - 7 * np.arange(13)
    fitted, ratios = mj.HawkesForecaster(n_paths=1).fit(counts.window(0, origins[-1])), []
    for origin in origins:
        late = _late(past := counts.window(0, origin), rng)
        histories = past, late, marked_incomplete(late)
        means = [fitted.forecast(each, 7, key=jax.random.key(0)).mean.sum() for each in histories]
        ratios.append(np.divide(means[1:], means[0]))
    as_zeros, marked = 100 * (np.mean(ratios, 0) - 1)
    return [
        Row("Chicago crime: forecast after late days that are taken as complete", as_zeros, "%"),
        Row("Chicago crime: the same, by default", marked, "%", -3, 3),
    ]
