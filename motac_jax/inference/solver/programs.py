"""Running the compiled programs that a search asks for: one at a time, or many under `vmap`.

A search is a generator that yields a `Call` and is sent its result. So the same code drives one
fit, split over devices, and hundreds in step with each other.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from motac_jax.inference.solver.objective import (
    Objective,
)
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.support.arrays import compiled, to_host
from motac_jax.support.choices import whole_number

T = TypeVar("T")

_BATCH_ENTRIES = {True: 2**18, False: 2**26}  # cells by steps: on a CPU, and elsewhere


class Call(NamedTuple):
    """Asks for `program(objective, path, *rest)`, one of the `_on_device` functions."""

    program: Callable[..., Any]
    objective: Objective
    path: Any
    rest: tuple[Any, ...]


Steps = Generator[Call, Any, T]


def run(steps: Steps[T]) -> T:
    """Answer each call on its objective's devices."""
    reply = None
    try:
        while True:  # no call is kept, so a path's memory is free once the search has done with it
            reply = answer(steps.send(reply))
    except StopIteration as end:
        return end.value


def answer(call: Call) -> Any:
    """One call's result, on the host."""
    return to_host(solve(call))


@compiled
def solve(call: Call) -> Any:
    """The call as one program over the objective's whole mesh."""

    def work(own: Any, whole: tuple[Any, ...]) -> Any:
        return call.program(whole[0], own, *whole[1:])

    return call.objective.mesh.run(work, call.path, (call.objective, *call.rest))


def batch_size(total: int, entries: int, mesh: DeviceMesh, each: int | None) -> int:
    """How many of `total` fits, of `entries` cells by steps, to run at once on all devices.

    A device takes `each`, or by default what suits it.
    """
    if each is None:
        room = _BATCH_ENTRIES[mesh.is_cpu]
        batches = -(-total // (mesh.size * max(1, room // entries)))
        each = -(-total // (mesh.size * batches))
    return min(whole_number("chunk_size", each), -(-total // mesh.size)) * mesh.size


def stacked(trees: Sequence[T]) -> T:
    """Pytrees of one structure as one, with a new first axis."""
    return jax.tree.map(lambda *x: np.stack(x) if eqx.is_array(x[0]) else x[0], *trees)


def run_together(searches: Sequence[Steps[T]], size: int, mesh: DeviceMesh) -> list[T]:
    """Answer the like calls of up to `size` searches at once, split over the mesh."""
    results: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while answers:
        alike: dict[Any, dict[int, Call]] = defaultdict(dict)
        for i, reply in answers.items():
            try:
                call = searches[i].send(reply)
            except StopIteration as end:
                results[i] = end.value
            else:
                alike[_signature(call)][i] = call
        answers = {}
        for group in alike.values():
            calls = list(group.values())
            batch = stacked(calls + calls[:1] * (size - len(calls)))
            leaves, structure = jax.tree.flatten(to_host(solve_many(mesh, batch)))
            for row, i in enumerate(group):
                answers[i] = jax.tree.unflatten(structure, [leaf[row, ...] for leaf in leaves])
    return [results[i] for i in range(len(searches))]


def _signature(call: Call) -> Any:
    leaves, structure = jax.tree.flatten(call)
    return structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


@compiled
def solve_many(mesh: DeviceMesh, calls: Call) -> Any:
    """Stacked calls as one vmapped program."""
    arrays, rest = eqx.partition(calls, eqx.is_array)

    def one(own: Call) -> Any:
        call = eqx.combine(own, rest)
        return call.program(call.objective, call.path, *call.rest)

    return mesh.run(lambda own, _: mesh.gather(jax.vmap(one)(own)), arrays, ())
