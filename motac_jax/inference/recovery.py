"""Parameter recovery: can a fit find the values that the data were simulated from?"""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.cross import alpha_of
from motac_jax.hawkes.layout import Tiles, tiles_of
from motac_jax.hawkes.model import (
    RoadHawkes,
    checked,
    factors_of,
    layout_of,
    process_of,
)
from motac_jax.hawkes.multitype import (
    MultitypeHawkes,
    checked_members,
    each_type,
    models_of,
    separately,
)
from motac_jax.hawkes.parts.recording import Recording, recording_of
from motac_jax.hawkes.simulation import observe, simulate
from motac_jax.inference.batches import Batches
from motac_jax.inference.options import Options
from motac_jax.inference.results.multitype import by_source
from motac_jax.inference.results.naming import Estimator, scalar_values, with_value
from motac_jax.inference.results.uncertainty import Estimate, curvature_at
from motac_jax.inference.search import starts
from motac_jax.inference.search.optimum import search
from motac_jax.inference.solver.programs import Steps
from motac_jax.support.arrays import Array, compiled, in_float64, parameter, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import ConvergenceWarning, InputError
from motac_jax.support.printing import printable

if TYPE_CHECKING:
    import polars as pl

_Row = dict[str, Any]
Model = RoadHawkes | MultitypeHawkes

_NOISE = ("detection_probability", "false_positive_rate")


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """The outcome of `recover`, as polars tables. A setting is one point of the grid.

    Attributes:
        replicates: A row per setting, replicate and parameter: `true`, `estimate`, `se`, `low`,
            `high`, `log_likelihood` and `status`, which is "converged", "not converged" or
            "explosive". With several types, each has its own rows, under `type`.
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
    model: RoadHawkes | MultitypeHawkes,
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

    Searches start from a neutral α and β, not from the truth. With drift, each replicate learns its
    maps from its own counts, as the likelihood has it, where `simulate` would keep them at μ.

    Args:
        model: The truth. Any shocks and momentum are left out.
        steps: The length of each simulation.
        key: Replicate `i`, counted through all settings, uses `jax.random.fold_in(key, i)`.
        replicates: How many for each setting.
        grid: True values to try in every combination, such as `{"alpha": [0.02, 0.05]}`. The names
            are those of `FitResult.parameters`, "mu", and the two of observation noise. Among
            several types a name sets every type's value: "alpha" is a type's excitation of itself,
            and "alpha.NAME" that of the others by the type NAME.
        detection_probability: The chance that an event is recorded, which the fits are given.
        false_positive_rate: The mean number of spurious records per cell and step, likewise.
            With neither, the rates are those of the model's `recording`.
        chunk_size: How many replicates a device runs under `vmap`; by default, what suits it.
        **options: Keywords of `fit`. Here `devices` splits the replicates.

    Warns:
        ConvergenceWarning: If any replicate did not converge, or exploded.
    """
    fitting = Options.of(options)
    model = each_type(model, lambda own: with_fields(checked(own), shocks=None, momentum=None))
    steps, replicates = whole_number("steps", steps), whole_number("replicates", replicates)
    recording = recording_of(detection_probability, false_positive_rate)
    recording = recording or models_of(model)[0].recording
    noise = dict(zip(_NOISE, (recording or Recording()).rates, strict=True))
    grid = {name: np.atleast_1d(values).tolist() for name, values in (grid or {}).items()}
    if not all(grid.values()):
        raise InputError("every name in grid needs at least one value")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    settings = [_setting(model, noise | point) for point in points]
    total, rows = len(points) * replicates, []

    def searches(batches: Batches, m: int) -> Iterator[Steps[list[_Row]]]:
        for number, truth in enumerate(settings):
            for first in range(0, replicates, batches.size):
                own = first + np.arange(batches.size)
                ys = _simulated(truth, steps, key, number * replicates + own)
                for replicate, y in zip(own[own < replicates].tolist(), ys, strict=False):
                    labels = {"setting": number} | points[number] | {"replicate": replicate}
                    yield _replicate(batches, truth, y, m, labels)

    for m, member in enumerate(checked_members(settings[0])):
        nonzero = steps * np.minimum(2 * member.mu, 1).sum()  # as if half were excited
        batches = Batches(member, total, steps, nonzero, fitting, chunk_size or None)
        rows += [row for each in batches.run(searches(batches, m)) for row in each]
    rows.sort(key=lambda row: (row["setting"], row["replicate"]))
    return _tables(rows, [*grid, *["type"] * isinstance(model, MultitypeHawkes)])


def _setting(model: Model, values: Mapping[str, Any]) -> Model:
    """The true model with these values, among them the rates of its recording."""
    for name, value in values.items():
        if name not in _NOISE:
            model = _with_value(model, name, value)
    recording = Recording(*(values[name] for name in _NOISE))
    return each_type(model, lambda own: checked(with_fields(own, recording=recording)))


def _with_value(model: Model, name: str, value: float) -> Model:
    if not isinstance(model, MultitypeHawkes) or name not in (names := _alpha_names(model)):
        return each_type(model, lambda own: with_value(own, name, value))
    value = parameter(name, value, sign="non-negative")
    return with_fields(model, alpha=np.where(names == name, value, model.alpha))


def _alpha_names(model: MultitypeHawkes) -> np.ndarray:
    """The name of each entry of the matrix α."""
    sources = [f"alpha.{name}" for name in model.types]
    return np.where(np.eye(len(sources), dtype=bool), "alpha", np.array(sources)[None])


def _simulated(truth: Model, steps: int, key: jax.Array, numbers: np.ndarray) -> np.ndarray:
    """The records of these replicates, `(replicates, types, cells, steps)`."""
    members = checked_members(truth)
    types = [(process_of(own), factors_of(own, None, 0, np.ones(steps, bool))) for own in members]
    noise = members[0].recording and members[0].recording.over(None, 0, steps)
    return np.asarray(_simulate_each(types, layout_of(members[0], tiles_of), noise, key, numbers))


@compiled
def _simulate_each(types: Any, tiles: Tiles, noise: Any, key: Array, numbers: Array) -> jax.Array:
    def one(number: jax.Array) -> jax.Array:
        own = jax.random.fold_in(key, number)
        y = jnp.stack(simulate(types, tiles, own, from_prior=True))
        return y if noise is None else observe(own, y, *noise)

    return jax.vmap(one)(numbers)


def _replicate(
    batches: Batches, truth: Model, y: np.ndarray, m: int, labels: _Row
) -> Steps[list[_Row]]:
    """Fit type `m` of one simulation, and give a row for each scalar that was fitted."""
    exploded = y.min() < 0
    each = [Counts(np.zeros_like(own) if exploded else own, truth.substrate) for own in y]
    member, counts = separately(truth, each)[m]
    problem = batches.problem(member, counts)
    estimator, true = Estimator(problem.model, problem.coordinates), scalar_values(member)
    names, of_alpha = list(estimator.fitted), []
    if isinstance(truth, MultitypeHawkes):
        labels, of_alpha = labels | {"type": truth.types[m]}, _alpha_names(truth)[m].tolist()
        true |= dict(zip(of_alpha, truth.alpha[m].tolist(), strict=True))
        names = [*of_alpha, *names[1:]] if problem.coordinates.fits("alpha") else names
    if exploded:
        found = dict.fromkeys(names, Estimate(*[np.nan] * 4))
        status, log_likelihood = "explosive", np.nan
    else:
        end = yield from search(problem, starts.neutral_start(problem))
        curvature, models, _ = yield from curvature_at(*end[:3], end.model)
        coordinates = end.problem.coordinates
        found = Estimator(problem.model, coordinates)(curvature, [own.alpha for own in models])
        if of_alpha:
            row = by_source(curvature, list(map(alpha_of, models)), m, coordinates)
            found |= dict(zip(of_alpha, row, strict=True))
        # Infinite intervals, from a curvature that is not finite, must not count as covering.
        status = "converged" if end.converged and curvature.is_finite else "not converged"
        log_likelihood = float(end.solution.aux.log_likelihood) - problem.data.log_factorials
    return [
        labels
        | {"parameter": name, "true": true[name]}
        | dict(zip(("estimate", "se", "low", "high"), found[name], strict=True))
        | {"log_likelihood": log_likelihood, "status": status}
        for name in names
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
