"""`fit_many`: one model, fitted to many data sets at once."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from motac_jax.data.counts import Counts, as_counts, copied
from motac_jax.data.each_type import by_type
from motac_jax.hawkes.model import RoadHawkes, checked, recording_counts
from motac_jax.hawkes.multitype import MultitypeHawkes, each_type, separately
from motac_jax.hawkes.parts.recording import recording_of
from motac_jax.inference.batches import Batches
from motac_jax.inference.fitting import refuse_traced
from motac_jax.inference.options import Options
from motac_jax.inference.results.concerns import Concerns, concerns_of
from motac_jax.inference.results.multitype import joint_concerns, joint_result
from motac_jax.inference.results.record import FitRecord
from motac_jax.inference.results.result import result_of
from motac_jax.inference.search.optimum import search
from motac_jax.inference.solver.programs import Steps
from motac_jax.support.arrays import in_float64, to_host
from motac_jax.support.errors import InputError


def fit_many(
    model: RoadHawkes | MultitypeHawkes,
    ys: Iterable[Any],
    *,
    observed: Any = None,
    chunk_size: int | None = None,
    **options: Any,
) -> list[Any]:
    """`[fit(model, y) for y in ys]`, run in step as one vmapped program.

    Args:
        model: What to fit.
        ys: The data sets: several of what `fit` takes, or an array with them on its first axis.
        observed: As for `fit`, for all of them. Give a set its own as `Counts`.
        chunk_size: How many a device runs at once; by default, what suits it.
        **options: Keywords of `fit`. Here `devices` splits the data sets.

    Warns:
        ConvergenceWarning: Once, if any fit did not converge.
        StabilityWarning: Once, if any has a branching bound of 1 or more.
    """
    types = getattr(model, "types", ())
    if isinstance(ys, Counts) or (n_axes := 3 + bool(types)) != getattr(ys, "ndim", n_axes):
        shape = f"(sets, {'types, ' * bool(types)}cells, steps)"
        raise InputError(f"ys must be several data sets, {shape}; for one, use fit")
    ys = ys if isinstance(ys, jax.core.Tracer) else list(to_host(ys))
    refuse_traced(model, ys, observed)
    model, sets = each_type(model, checked), []
    for number, y in enumerate(ys):
        with _naming(number):
            each = by_type(types, y) if types else [y]
            sets.append([copied(as_counts(own, model.substrate, observed)) for own in each])
    rates = (options.pop(name, None) for name in ("detection_probability", "false_positive_rate"))
    if not sets:
        return []
    recording, longest = recording_of(*rates), max(sets, key=lambda each: each[0].n_steps)[0]
    model = each_type(model, lambda own: recording_counts(own, recording, longest))
    results, concerns = _fit_sets(model, sets, Options.of(options), chunk_size)
    for category in dict.fromkeys(category for each in concerns for category in each):
        numbers = [number for number, each in enumerate(concerns) if category in each]
        summary = f"in {len(numbers):,} of {len(sets):,} data sets, such as number {numbers[0]}"
        warnings.warn(f"{summary}, {concerns[numbers[0]][category]}", category, stacklevel=2)
    return results


@in_float64
def _fit_sets(
    model: Any, sets: list[list[Counts]], asked: Options, chunk_size: int | None
) -> tuple[list[Any], list[Concerns]]:
    """Each set's result, and what to warn of. One type is fitted after another."""
    of_each_type = zip(*(separately(model, each) for each in sets), strict=True)
    found = [_fit_type(problems, asked, chunk_size) for problems in of_each_type]
    if not isinstance(model, MultitypeHawkes):
        return list(map(result_of, found[0])), list(map(concerns_of, found[0]))
    records = [dict(zip(model.types, each, strict=True)) for each in zip(*found, strict=True)]
    results = list(map(joint_result, records))
    concerns = [
        {k: f"{name}: {text}" for name, own in each.items() for k, text in concerns_of(own).items()}
        | joint_concerns(result)
        for each, result in zip(records, results, strict=True)
    ]
    return results, concerns


def _fit_type(
    problems: Sequence[tuple[RoadHawkes, Counts]], asked: Options, chunk_size: int | None
) -> list[FitRecord]:
    steps = max(counts.n_steps for _, counts in problems)
    nonzero = max(int(np.count_nonzero(counts.values)) for _, counts in problems)
    batches = Batches(problems[0][0], len(problems), steps, nonzero, asked, chunk_size)

    def one(number: int) -> Steps[FitRecord]:
        with _naming(number):
            return FitRecord.of((yield from search(batches.problem(*problems[number]))))

    # Arrays are padded to sizes that were used before, so the largest set goes first.
    order = sorted(range(len(problems)), key=lambda i: -problems[i][1].n_events)
    records = dict(zip(order, batches.run(map(one, order)), strict=True))
    return [records[number] for number in range(len(problems))]


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"data set {number}: {error}") from None
