"""The loops, branches and products of programs lowered for CUDA. Nothing runs on a GPU."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import equinox as eqx
import jax
import numpy as np

import motac_jax as mj
from benchmarks import workloads
from benchmarks.harness import Row
from motac_jax.likelihood import partition
from motac_jax.likelihood.devices import DeviceMesh

_STEPS = 100


class Tally(NamedTuple):
    """What a program does when lowered for CUDA. A loop that ends on a test counts as one turn.

    Attributes:
        steps: The turns that its loops make, nested ones multiplied.
        branches: How many it takes on a value, each of which waits for the host.
        rough_products: Those in float32 that a GPU is free to round to 10 bits.
    """

    steps: int = 0
    branches: int = 0
    rough_products: int = 0


def tally(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Tally:
    """That of a call to `function`."""
    arrays, rest = eqx.partition((args, kwargs), eqx.is_array)

    def flat(arrays: Any) -> Any:
        args, kwargs = eqx.combine(arrays, rest)
        return eqx.filter(function(*args, **kwargs), eqx.is_array)

    module: Any = jax.jit(flat).trace(arrays).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.attributes["sym_name"].value: op for op in module.body}

    def within(op: Any) -> Tally:
        if (name := op.operation.name) == "func.call":
            return within(functions[op.attributes["callee"].value])
        parts = [within(each) for region in op.regions for block in region for each in block]
        steps, branches, rough = map(sum, zip(Tally(), *parts, strict=True))
        if name == "stablehlo.while":
            return Tally(_turns(op) * max(steps, 1), _turns(op) * branches, rough)
        return Tally(steps, branches + _is_branch(op), rough + _is_rough(op))

    return within(functions["main"])


def _is_branch(op: Any) -> bool:
    """A choice of platform is lowered as a case with one region, or with only constants in each."""
    inside = {each.operation.name for region in op.regions for block in region for each in block}
    does_work = bool(inside - {"stablehlo.constant", "stablehlo.return"})
    return op.operation.name == "stablehlo.case" and len(op.regions) > 1 and does_work


def _is_rough(op: Any) -> bool:
    """A product that sums over no axis is a plain multiplication, and keeps its digits."""
    text = (
        str(op) if op.operation.name in ("stablehlo.dot_general", "stablehlo.convolution") else ""
    )
    sums = text and "contracting_dims = [] x []" not in text
    return bool(sums) and text.endswith("f32>") and "HIGHEST" not in text


def _turns(loop: Any) -> int:
    """`n`, for a loop whose whole test is `i < n`."""
    *_, result = loop.regions[0].blocks[0]
    test = result.operands[0].owner
    if getattr(test, "name", None) != "stablehlo.compare":
        return 1
    bound = test.operands[1].owner
    if getattr(bound, "name", None) != "stablehlo.constant":
        return 1
    value = np.array(bound.attributes["value"])
    return int(value) if value.dtype.kind == "i" else 1


class _Counted(Exception):
    """Stops the work, once its program has been seen."""


def tally_of(program: str, work: Callable[[], Any]) -> Tally:
    """The `tally` of the first call that `work` makes to a function of `motac_jax`."""
    patch, found = mock.patch(f"motac_jax.{program}"), []
    function = patch.get_original()[0]

    def count(*args: Any, **kwargs: Any) -> None:
        found.append(tally(function, *args, **kwargs))
        raise _Counted

    # A fit sizes its chunks for the kind of device that holds the counts.
    with (
        patch as spy,
        mock.patch.object(DeviceMesh, "is_cpu", False),
        contextlib.suppress(_Counted),
    ):
        spy.side_effect = count
        work()
    return found[0]


def _city(size: int, **parts: Any) -> tuple[Any, np.ndarray]:
    city = workloads.city(size // 20, 20, _STEPS)
    return city.model(true=True, **parts), city.y


def _forecast(size: int, **parts: Any) -> Tally:
    model, y = _city(size, **parts)
    return tally_of(
        "hawkes.simulation.sample_paths",
        lambda: mj.forecast_probabilistic_horizon(model, y, 14, key=jax.random.key(0)),
    )


def _simulation(size: int) -> Tally:
    model = _city(size)[0]
    return tally_of(
        "hawkes.simulation.simulate", lambda: model.simulate(_STEPS, key=jax.random.key(0))
    )


def _fit(size: int, program: str, path: str, precision: str = "float64", **parts: Any) -> Tally:
    return tally_of(program, lambda: mj.fit(*_city(size, **parts), path=path, precision=precision))


def _gradient(size: int, prepared: bool, **parts: Any) -> Tally:
    model, y = _city(size, **parts)
    function = mj.Likelihood(model, y) if prepared else lambda model: model.log_likelihood(y)
    return tally(lambda model, function: jax.grad(function)(model), model, function)


def _sweep(size: int, program: str) -> Tally:
    model, key = _city(size)[0], jax.random.key(0)
    return tally_of(
        program,
        lambda: mj.recover(model, steps=_STEPS, key=key, replicates=2),
    )


def _etas(size: int) -> Tally:
    times, cells = np.linspace(0, 1, 10 * size), np.arange(10 * size) % 7
    return tally_of(
        "models.etas._em_step", lambda: mj.fit_etas_em(times, cells, 1, end_correction=True)
    )


def _omori(size: int) -> Tally:
    counts = mj.Counts(np.ones((1, size), int), mj.Substrate.from_travel_times([[0]]))
    return tally_of(
        "models.earthquakes.omori._loss_and_gradient", lambda: mj.OmoriForecaster().fit(counts)
    )


_SOLVER = "inference.search.optimum.solve_on_device"

PROGRAMS: dict[str, Callable[[int], Tally]] = {
    "a forecast of 14 steps": _forecast,
    "the same with drift": lambda size: _forecast(size, drift=mj.Drift()),
    f"a simulation of {_STEPS} steps": _simulation,
    "the basis projection": lambda size: _fit(size, "likelihood.basis.building._project", "basis"),
    "the solver on the basis path": lambda size: _fit(size, _SOLVER, "basis"),
    "the solver on the sparse path": lambda size: _fit(size, _SOLVER, "sparse"),
    "the solver on the tile path": lambda size: _fit(size, _SOLVER, "tiles"),
    "the solver with drift": lambda size: _fit(size, _SOLVER, "auto", drift=mj.Drift()),
    "drift's maps": lambda size: _fit(
        size, "inference.drift.profile.drift_maps", "auto", drift=mj.Drift()
    ),
    "a sweep's simulations": lambda size: _sweep(size, "inference.recovery._simulate_each"),
    "a sweep's fits": lambda size: _sweep(size, "inference.solver.programs.solve_many"),
    "an ETAS iteration, with 10 events for each cell": _etas,
    "the Omori likelihood, with an event for each cell": _omori,
}
"""From a number of cells to the tally of each program."""


_RICH: dict[str, Any] = {
    "drift": mj.Drift(period=7),
    "family": mj.NegativeBinomial(2.0),
    "lags": mj.GeometricLags(),
}

CHUNKED: dict[str, Callable[[int], Tally]] = {
    name: PROGRAMS[name] for name in PROGRAMS if "solver" in name or "maps" in name
} | {"the solver with drift, overdispersed": lambda size: _fit(size, _SOLVER, "sparse", **_RICH)}
"""Those that take a large grid in chunks."""

IN_FLOAT32: dict[str, Callable[[int], Tally]] = {
    "a forecast": lambda size: _forecast(size, momentum=_momentum(), **_RICH),
    "a simulation": _simulation,
    "the scan's gradient": lambda size: _gradient(size, False, momentum=_momentum(), **_RICH),
    "Likelihood's gradient": lambda size: _gradient(
        size, True, kernel=mj.NeuralKernel(jax.random.key(0))
    ),
    "the same, overdispersed": lambda size: _gradient(size, True, family=_RICH["family"]),
    "the same with drift": lambda size: _gradient(size, True, **_RICH),
    "the solver on the basis path": lambda size: _fit(size, _SOLVER, "basis", "float32"),
    "the solver with drift": lambda size: _fit(size, _SOLVER, "tiles", "float32", **_RICH),
}
"""Those that a user may run in float32."""


def _momentum() -> Any:
    return eqx.tree_at(lambda part: part.weight, mj.Momentum(), np.array(0.5))


def more_branches(name: str, size: int) -> int:
    """How many more one of `CHUNKED` takes with a chunk for each tile than with one in all."""
    with mock.patch.dict(partition._CHUNK_ENTRIES, {False: 1}):  # noqa: SLF001
        many = CHUNKED[name](size)
    return many.branches - CHUNKED[name](size).branches


def run() -> list[Row]:
    """No chain may grow with the cells or events, no chunk branch, and no product be rough."""
    with jax.enable_x64(True):
        rows = []
        for name, program in PROGRAMS.items():
            small, large = program(1000), program(10_000)
            unit = "more for 10,000 cells than for 1,000"
            detail = f"{large.steps:,} against {small.steps:,}; {large.branches} branches"
            work = f"Steps in sequence on CUDA: {name}"
            rows.append(Row(work, large.steps - small.steps, unit, None, 0, detail))
        for name in CHUNKED:
            more = more_branches(name, 1000)
            rows.append(Row(f"Branches on CUDA: {name}", more, "more in chunks", None, 0))
    for name, program in IN_FLOAT32.items():
        rough = program(1000).rough_products
        rows.append(Row(f"Products on CUDA: {name}", rough, "below float32's precision", None, 0))
    return rows
