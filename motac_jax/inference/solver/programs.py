"""Running the compiled programs that a search asks for: one at a time, or many under `vmap`.

A search is a generator that yields a `Call` and is sent its result. So the same code drives one
fit, split over devices, and hundreds in step with each other.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from motac_jax.inference import threads
from motac_jax.inference.solver.lbfgsb import lowered_step, minimize_from_host
from motac_jax.inference.solver.objective import (
    Evaluation,
    Objective,
    blank,
    evaluate_on_device,
    solve_on_device,
)
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.partition import is_small
from motac_jax.likelihood.spread_on_host import SpreadTiles
from motac_jax.support.arrays import compiled, in_float64, lowered, to_host, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.overlap import meanwhile

T = TypeVar("T")

_BATCH_ENTRIES = 2**26  # cells by steps on an accelerator


class Call(NamedTuple):
    """Asks for `program(objective, path, *rest)`, one of the `_on_device` functions."""

    program: Callable[..., Any]
    objective: Objective
    path: Any
    rest: tuple[Any, ...]


class Chore(NamedTuple):
    """Asks for `work` on the host, which can be done while the `coming` call compiles."""

    work: Callable[[], None]
    coming: Callable[[], Call]


Steps = Generator[Call | Chore, Any, T]


def run(steps: Steps[T]) -> T:
    """Answer each call on its objective's devices."""
    reply = None
    try:
        while True:  # no call is kept, so a path's memory is free once the search has done with it
            reply = answer(steps.send(reply))
    except StopIteration as end:
        return end.value


def answer(call: Call | Chore) -> Any:
    """One call's result, on the host."""
    if isinstance(call, Chore):
        return _while_compiling(call)
    if call.program is evaluate_on_device and _is_shared(call):
        return threads.evaluate(call.objective, call.path, *call.rest)
    if not _suits_the_host(call):
        return to_host(solve(_spread(call)))

    def evaluate(x: np.ndarray, last: Evaluation) -> Any:
        return answer(_evaluation(call, x, last.inner))

    objective, (x, inner, search) = call.objective, call.rest
    box = objective.coordinates.lower, objective.coordinates.upper
    return minimize_from_host(evaluate, x, *box, search, blank(objective, inner))


def _evaluation(call: Call, x: np.ndarray, inner: Any) -> Call:
    return call._replace(program=evaluate_on_device, rest=(x, inner))


def _spread(call: Call, *, blank: bool = False) -> Call:
    """With any `SpreadTiles` ready for the call's kernel."""
    if not isinstance(tiles := getattr(call.path, "tiles", None), SpreadTiles):
        return call
    kernel = None if blank else call.objective.coordinates.decode(call.rest[0]).kernel
    return call._replace(path=with_fields(call.path, tiles=tiles.at(kernel)))


def _while_compiling(chore: Chore) -> None:
    """Tracing holds Python's lock, so the work waits until that is over."""
    call = chore.coming()
    (x, inner, _), on_host = call.rest, _suits_the_host(call)
    programs: Iterable[Any]
    if _is_shared(call):
        programs = threads.lowered_programs(call.objective, call.path, x, inner)
    else:
        first = _evaluation(call, x, inner) if on_host else call
        programs = [lowered(solve, _spread(first, blank=True))]
    with ExitStack() as compiling:
        for program in programs:
            compiling.enter_context(meanwhile(in_float64(program.compile)))
        chore.work()
        if on_host and len(x):
            lowered_step(len(x)).compile()


def _suits_the_host(call: Call) -> bool:
    """A loop on the host has less to compile, but each evaluation maps its memory anew."""
    if call.program is not solve_on_device:
        return False
    return call.objective.mesh.is_one_cpu and (_is_small(call) or _is_shared(call))


def _is_shared(call: Call) -> bool:
    """Whether the host's cores share each evaluation. That has more to compile."""
    return threads.can_share(call.objective, call.path) and not _is_small(call)


def _is_small(call: Call) -> bool:
    return is_small(call.path.live.size, call.objective.scored.size)


@compiled
def solve(call: Call) -> Any:
    """The call as one program over the objective's whole mesh."""

    def work(own: Any, whole: tuple[Any, ...]) -> Any:
        return call.program(whole[0], own, *whole[1:])

    return call.objective.mesh.run(work, call.path, (call.objective, *call.rest))


def batch_size(total: int, entries: int, mesh: DeviceMesh, each: int | None, *, on_cpu: int) -> int:
    """How many of `total` fits, of `entries` cells by steps, to run at once on all devices.

    Unless `each` is given, a CPU takes about `on_cpu` entries.
    """
    if each is None:
        room = on_cpu if mesh.is_cpu else _BATCH_ENTRIES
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
                while isinstance(call, Chore):
                    call = searches[i].send(call.work())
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
