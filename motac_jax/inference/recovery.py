"""Parameter recovery: can a fit find the values that the data were simulated from?"""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.layout import Tiles, tiles_of
from motac_jax.hawkes.model import (
    RoadHawkes,
    checked,
    factors_of,
    layout_of,
    process_of,
)
from motac_jax.hawkes.parts.recording import Recording, recording_of
from motac_jax.hawkes.simulation import observe, simulate
from motac_jax.inference.batches import Batches
from motac_jax.inference.options import Options
from motac_jax.inference.results.naming import Estimator, scalar_values, with_value
from motac_jax.inference.results.uncertainty import Estimate, curvature_at
from motac_jax.inference.search import starts
from motac_jax.inference.search.optimum import search
from motac_jax.inference.solver.programs import Steps
from motac_jax.support.arrays import Array, compiled, in_float64, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import ConvergenceWarning, InputError
from motac_jax.support.printing import printable

if TYPE_CHECKING:
    import polars as pl

_Row = dict[str, Any]

_NOISE = ("detection_probability", "false_positive_rate")


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """The outcome of `recover`, as polars tables. A setting is one point of the grid.

    Attributes:
        replicates: A row per setting, replicate and parameter: `true`, `estimate`, `se`, `low`,
            `high`, `log_likelihood` and `status`, which is "converged", "not converged" or
            "explosive".
        summary: A row per setting and parameter, over the converged replicates: `bias`,
            `median_relative_bias`, `rmse` and the `coverage` of the 95% intervals. A replicate
            with no interval counts as not covering.
    """

    replicates: "pl.DataFrame"
    summary: "pl.DataFrame"

    def __str__(self) -> str:
        import polars as pl

        with pl.Config(ascii_tables=True, tbl_cols=-1, tbl_width_chars=-1):
            return printable(str(self.summary))

    __repr__ = __str__


@in_float64
def recover(
    model: RoadHawkes,
    *,
    steps: int,
    key: jax.Array,
    replicates: int = 100,
    grid: Mapping[str, Sequence[float]] | None = None,
    detection_probability: Any = None,
    false_positive_rate: Any = None,
    chunk_size: int | None = None,
    **options: Any,
) -> Recovery:
    """Simulate from `model` many times, and fit it again, in batches as `fit_many` does.

    Searches start from a neutral α and β, not from the truth.

    Args:
        model: The truth. Any drift and shocks are left out: the background stays at its long-run μ.
        steps: The length of each simulation.
        key: Replicate `i`, counted through all settings, uses `jax.random.fold_in(key, i)`.
        replicates: How many for each setting.
        grid: True values to try in every combination, such as `{"alpha": [0.02, 0.05]}`. The names
            are those of `FitResult.parameters`, "mu", and the two of observation noise.
        detection_probability: The chance that an event is recorded, which the fits are given.
        false_positive_rate: The mean number of spurious records per cell and step, likewise.
            With neither, the rates are those of the model's `recording`.
        chunk_size: How many replicates a device runs under `vmap`; by default, what suits it.
        **options: Keywords of `fit`. Here `devices` splits the replicates.

    Warns:
        ConvergenceWarning: If any replicate did not converge, or exploded.
    """
    fitting = Options.of(options)
    model = with_fields(checked(model), drift=None, shocks=None, momentum=None)
    steps, replicates = whole_number("steps", steps), whole_number("replicates", replicates)
    recording = recording_of(detection_probability, false_positive_rate) or model.recording
    noise = dict(zip(_NOISE, (recording or Recording()).rates, strict=True))
    grid = {name: np.atleast_1d(values).tolist() for name, values in (grid or {}).items()}
    if not all(grid.values()):
        raise InputError("every name in grid needs at least one value")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    settings = [_setting(model, noise | point) for point in points]
    batches = Batches(settings[0], len(points) * replicates, steps, fitting, chunk_size or None)

    def searches() -> Iterator[Steps[list[_Row]]]:
        for number, truth in enumerate(settings):
            for first in range(0, replicates, batches.size):
                own = first + np.arange(batches.size)
                ys = _simulated(truth, steps, key, number * replicates + own)
                for replicate, y in zip(own[own < replicates].tolist(), ys, strict=False):
                    labels = {"setting": number} | points[number] | {"replicate": replicate}
                    yield _replicate(batches, truth, y, labels)

    return _tables([row for rows in batches.run(searches()) for row in rows], list(grid))


def _setting(model: RoadHawkes, values: Mapping[str, Any]) -> RoadHawkes:
    """The true model with these values, among them the rates of its recording."""
    for name, value in values.items():
        if name not in _NOISE:
            model = with_value(model, name, value)
    return checked(with_fields(model, recording=Recording(*(values[name] for name in _NOISE))))


def _simulated(truth: RoadHawkes, steps: int, key: jax.Array, numbers: np.ndarray) -> np.ndarray:
    """What `simulate_observed` would record for each of these replicates."""
    types = [(process_of(truth), factors_of(truth, None, 0, np.ones(steps, bool)))]
    noise = truth.recording and truth.recording.over(None, 0, steps)
    return np.asarray(_simulate_each(types, layout_of(truth, tiles_of), noise, key, numbers))


@compiled
def _simulate_each(types: Any, tiles: Tiles, noise: Any, key: Array, numbers: Array) -> jax.Array:
    def one(number: jax.Array) -> jax.Array:
        own = jax.random.fold_in(key, number)
        [y] = simulate(types, tiles, own)
        return y if noise is None else observe(own, y, *noise)

    return jax.vmap(one)(numbers)


def _replicate(
    batches: Batches, truth: RoadHawkes, y: np.ndarray, labels: _Row
) -> Steps[list[_Row]]:
    """Fit one simulation, and give a row for each scalar that was fitted."""
    exploded = y.min() < 0
    problem = batches.problem(truth, Counts(np.zeros_like(y) if exploded else y, truth.substrate))
    if exploded:
        estimator = Estimator(problem.model, problem.coordinates)
        found = dict.fromkeys(estimator.fitted, Estimate(*[np.nan] * 4))
        status, log_likelihood = "explosive", np.nan
    else:
        end = yield from search(problem, starts.neutral_start(problem))
        curvature, models, _ = yield from curvature_at(*end[:3], end.model)
        estimator = Estimator(problem.model, end.problem.coordinates)
        found = estimator(curvature, [model.alpha for model in models])
        # Infinite intervals, from a curvature that is not finite, must not count as covering.
        status = "converged" if end.converged and curvature.is_finite else "not converged"
        log_likelihood = float(end.solution.aux.log_likelihood) - problem.data.log_factorials
    true = scalar_values(truth)
    return [
        labels
        | {"parameter": name, "true": true[name]}
        | dict(zip(("estimate", "se", "low", "high"), found[name], strict=True))
        | {"log_likelihood": log_likelihood, "status": status}
        for name in estimator.fitted
    ]


def _tables(rows: list[_Row], axes: list[str]) -> Recovery:
    import polars as pl

    if not rows:
        raise InputError("every shared parameter is held fixed, so there is nothing to recover")
    table = pl.DataFrame(rows, infer_schema_length=None).fill_nan(None)
    good, true = pl.col("status") == "converged", pl.col("true")
    error = (pl.col("estimate") - true).filter(good)
    covered = true.is_between(pl.col("low"), pl.col("high")).fill_null(False).filter(good)
    summary = table.group_by("setting", *axes, "parameter", maintain_order=True).agg(
        true.first(),
        replicates=pl.len(),
        converged=good.sum(),
        bias=error.mean(),
        median_relative_bias=pl.when(true.first() != 0).then(error.median() / true.first().abs()),
        rmse=(error**2).mean().sqrt(),
        coverage=covered.mean(),
    )
    if failed := table.filter(~good).n_unique(["setting", "replicate"]):
        warnings.warn(
            f"{failed} replicates exploded or did not converge, and are left out of the summary; "
            "see the status column of .replicates",
            ConvergenceWarning,
            stacklevel=4,
        )
    return Recovery(table, summary)
