"""The steps in sequence of programs lowered for CUDA, at two sizes. Nothing runs on a GPU."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import numpy as np

import motac_jax as mj
from benchmarks import workloads
from benchmarks.harness import Row
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.support.arrays import in_float64

_STEPS = 100


def sequential_steps(function: Callable[..., Any], *args: Any, **kwargs: Any) -> int:
    """The turns that a program's loops make, nested ones multiplied, when lowered for CUDA.

    A loop that ends on a test of its values, such as a solver's, counts as one turn.
    """
    arrays, rest = eqx.partition((args, kwargs), eqx.is_array)

    def flat(arrays: Any) -> Any:
        args, kwargs = eqx.combine(arrays, rest)
        return eqx.filter(function(*args, **kwargs), eqx.is_array)

    module: Any = jax.jit(flat).trace(arrays).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.attributes["sym_name"].value: op for op in module.body}

    def within(op: Any) -> int:
        if (name := op.operation.name) == "func.call":
            return within(functions[op.attributes["callee"].value])
        inner = sum(within(each) for region in op.regions for block in region for each in block)
        return _turns(op) * max(inner, 1) if name == "stablehlo.while" else inner

    return within(functions["main"])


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


def steps_of(program: str, work: Callable[[], Any]) -> int:
    """`sequential_steps` of the first call that `work` makes to a function of `motac_jax`."""
    patch, found = mock.patch(f"motac_jax.{program}"), []
    function = patch.get_original()[0]

    def count(*args: Any, **kwargs: Any) -> None:
        found.append(sequential_steps(function, *args, **kwargs))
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


def _forecast(size: int, **parts: Any) -> int:
    model, y = _city(size, **parts)
    return steps_of(
        "hawkes.simulation.sample_paths",
        lambda: mj.forecast_probabilistic_horizon(model, y, 14, key=jax.random.key(0)),
    )


def _simulation(size: int) -> int:
    model = _city(size)[0]
    return steps_of(
        "hawkes.simulation.simulate", lambda: model.simulate(_STEPS, key=jax.random.key(0))
    )


def _fit(size: int, program: str, path: str, **parts: Any) -> int:
    return steps_of(program, lambda: mj.fit(*_city(size, **parts), path=path))


def _sweep(size: int, program: str) -> int:
    model, key = _city(size)[0], jax.random.key(0)
    return steps_of(
        program,
        lambda: mj.recover(model, steps=_STEPS, key=key, replicates=2),
    )


def _etas(size: int) -> int:
    times, cells = np.linspace(0, 1, 10 * size), np.arange(10 * size) % 7
    return steps_of(
        "models.etas._em_step", lambda: mj.fit_etas_em(times, cells, 1, end_correction=True)
    )


def _omori(size: int) -> int:
    counts = mj.Counts(np.ones((1, size), int), mj.Substrate.from_travel_times([[0]]))
    return steps_of(
        "models.earthquakes.omori._loss_and_gradient", lambda: mj.OmoriForecaster().fit(counts)
    )


_SOLVER = "inference.search.optimum.solve_on_device"

PROGRAMS: dict[str, Callable[[int], int]] = {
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
"""From a number of cells to the steps of each program."""


@in_float64
def run() -> list[Row]:
    """No chain may grow with the cells or events."""
    counts = {name: (steps(1000), steps(10_000)) for name, steps in PROGRAMS.items()}
    return [
        Row(
            f"Steps in sequence on CUDA: {name}",
            large - small,
            "more for 10,000 cells than for 1,000",
            at_most=0,
            detail=f"{large:,} against {small:,}",
        )
        for name, (small, large) in counts.items()
    ]
