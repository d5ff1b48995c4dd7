"""Parameter recovery: can a fit find the values that the data were simulated from?"""

import contextlib
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.model import RoadHawkes, check_noise, checked, process_of
from motac_jax.hawkes.reach import reach_of
from motac_jax.hawkes.simulation import look_small
from motac_jax.hawkes.stability import host_row_sums
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.profile.surroundings import decays
from motac_jax.inference.results.naming import Estimator, scalar_values, with_value
from motac_jax.inference.results.uncertainty import Curvature, Estimate
from motac_jax.inference.search import starts
from motac_jax.inference.search.information import scale_at
from motac_jax.inference.solver.programs import batch_size, stacked
from motac_jax.inference.solver.schedule import is_settled
from motac_jax.inference.sweep import Outcome, Setting, Study, Sweep
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.planning import PathPlan, arranged_bytes, exact_path_bytes
from motac_jax.support.arrays import in_float64, to_host, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import ConvergenceWarning, InputError
from motac_jax.support.hardware import check_device_memory
from motac_jax.support.printing import printable

if TYPE_CHECKING:
    import polars as pl

_STARTING_BRANCHING = 0.3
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
    detection_probability: float = 1.0,
    false_positive_rate: float = 0.0,
    chunk_size: int | None = None,
    **options: Any,
) -> Recovery:
    """Simulate from `model` many times, and fit it again, in chunks that compile only once.

    Searches start from a neutral α and β, not from the truth.

    Args:
        model: The truth. Its drift, if any, is left out: the background stays at its long-run μ.
        steps: The length of each simulation.
        key: Replicate `i`, counted through all settings, uses `jax.random.fold_in(key, i)`.
        replicates: How many for each setting.
        grid: True values to try in every combination, such as `{"alpha": [0.02, 0.05]}`. The names
            are those of `FitResult.parameters`, "mu", and the two of observation noise.
        detection_probability: The chance that an event is recorded.
        false_positive_rate: The mean number of spurious records per cell and step.
        chunk_size: How many replicates a device runs under `vmap`; by default, what suits it.
        **options: Keywords of `fit`. Here `devices` splits the replicates.

    Warns:
        ConvergenceWarning: If any replicate did not converge, or exploded.
    """
    asked, model = Options.of(options), with_fields(checked(model), drift=None)
    mesh, fitting = DeviceMesh.of(asked.devices), replace(asked, devices=None)
    if fitting.path not in ("auto", "tiles"):
        raise InputError("a sweep needs fixed shapes, so it runs on the tile path; leave path out")
    steps, replicates = whole_number("steps", steps), whole_number("replicates", replicates)
    noise = dict(zip(_NOISE, (detection_probability, false_positive_rate), strict=True))
    grid = {name: np.atleast_1d(values).tolist() for name, values in (grid or {}).items()}
    if not all(grid.values()):
        raise InputError("every name in grid needs at least one value")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    entries = model.substrate.n_cells * steps
    size = batch_size(len(points) * replicates, entries, mesh, chunk_size or None, on_cpu=2**16)
    needed = size * (
        120 * entries + exact_path_bytes(model, steps, coupled=bool(fitting.mu_laplacian))
    )
    remedy, on_host = "lower chunk_size, steps or cells", len(points) * arranged_bytes(model, steps)
    check_device_memory("the sweep", needed, remedy, devices=mesh.devices, on_host=on_host)

    problems = [_problem(model, point, steps, fitting) for point in points]
    study = _study(problems, [noise | point for point in points])
    levels = [(process_of(each.model), _long_run_level(each.model)) for each in problems]
    sweep = Sweep(study, mesh, key, replicates, size, only_small=look_small(levels))
    rows: list[dict[str, Any]] = []
    with contextlib.closing(sweep.outcomes(needed)) as found:
        for setting, (point, problem) in enumerate(zip(points, problems, strict=True)):
            own = _rows(problem, itertools.islice(found, replicates))
            rows.extend({"setting": setting} | point | row for row in own)
    return _tables(rows, list(grid))


def _problem(model: RoadHawkes, point: dict[str, float], steps: int, options: Options) -> Problem:
    """The setting's fit, set up on stand-in counts of about the right size."""
    for name, value in point.items():
        if name not in _NOISE:
            model = with_value(model, name, value)
    rates = np.asarray(model.mu)[:, None] / (1 - _STARTING_BRANCHING)
    stand_in = np.random.default_rng(0).poisson(rates, (len(rates), steps))
    return Problem(model, Counts(stand_in, model.substrate), options)


def _study(problems: list[Problem], values: list[dict[str, float]]) -> Study:
    settings = []
    for problem, named in zip(problems, values, strict=True):
        x = starts.plain_start(problem, problem.middling, _STARTING_BRANCHING)
        noise = check_noise(*(named[name] for name in _NOISE))
        # The table of counts is made anew from each replicate; only its presence matters here.
        profile: Any = problem.objective.profile
        profile = with_fields(profile, table=profile.table and problems[0].data.table)
        objective, inner = (
            with_fields(problem.objective, profile=profile),
            problem.background.first_guess(),
        )
        search = problem.schedule.search(scale_at(problem, x))
        settings.append(Setting(process_of(problem.model), *noise, objective, x, inner, search))
    if len({jax.tree.structure(setting) for setting in settings}) > 1:
        raise InputError("the settings do not fit the same parameters; run alpha = 0 on its own")
    first = problems[0]
    busiest = max(problem.data.counts.values.max() for problem in problems)
    optimizer, optimizer_steps = first.schedule.first_stage
    return Study(
        settings=stacked(settings),
        tiles=first.partition.tiles,
        design=first.data.design,
        path=to_host(PathPlan("tiles", first.options.precision).build(first.workload)),  # type: ignore[arg-type]
        read=first.partition.read[0],
        cells=first.partition.cells[0],
        exposure=first.data.exposure,
        decays=decays(reach_of(first.model.substrate)),
        optimizer=optimizer,
        optimizer_steps=np.array(optimizer_steps),
        largest_count=2 ** int(np.log2(200 * max(int(busiest), 10))),
        noisy=any((named[_NOISE[0]], named[_NOISE[1]]) != (1, 0) for named in values),
    )


def _long_run_level(model: RoadHawkes) -> np.ndarray:
    """Roughly the rates that a simulation settles at; vast if it may not settle."""
    widest = host_row_sums(model.kernel, model.substrate).max()
    bound = model.alpha * widest * np.asarray(model.lags).sum()
    return model.mu / max(1 - bound, 1e-9)


def _rows(problem: Problem, found: Iterable[Outcome]) -> Iterator[dict[str, Any]]:
    """Each replicate's estimate of each fitted scalar."""
    box = problem.coordinates.lower, problem.coordinates.upper
    estimator, true = Estimator(problem.model, problem.coordinates), scalar_values(problem.model)
    for replicate, outcome in enumerate(found):
        curvature = Curvature(outcome.x, *box, outcome.gradients)
        by_name = estimator(curvature, outcome.alphas)
        settled = is_settled(outcome.error, outcome.unsettled, outcome.events)
        settled &= curvature.is_finite  # or its infinite intervals would count as covering
        status = "explosive" if outcome.exploded else "converged" if settled else "not converged"
        for name in estimator.fitted:
            each = Estimate(*[np.nan] * 4) if outcome.exploded else by_name[name]
            yield {
                "replicate": replicate,
                "parameter": name,
                "true": true[name],
                **dict(zip(("estimate", "se", "low", "high"), each, strict=True)),
                "log_likelihood": np.nan if outcome.exploded else float(outcome.log_likelihood),
                "status": status,
            }


def _tables(rows: list[dict[str, Any]], axes: list[str]) -> Recovery:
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
