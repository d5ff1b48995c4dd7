"""What a forecaster may know at each origin of a backtest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from motac_jax.data.counts import Counts, completeness_of, seen_in
from motac_jax.data.late_starts import backcast_changes
from motac_jax.evaluation.tally import Plan
from motac_jax.models.forecaster import Step


@dataclass(frozen=True, eq=False)
class Origin:
    """A forecast origin: the start of a step. Its parts are made only if a forecaster needs them.

    Attributes:
        plan: The backtest's counts, folds and options.
        start: The first step of the history.
        step: The first step to forecast.
        root_key: The backtest's random key.
        run_length: How many origins in a row, from this one on, are one observed step apart.
    """

    plan: Plan
    start: int
    step: int
    root_key: jax.Array
    run_length: int

    @cached_property
    def past(self) -> Counts:
        """The counts of steps `[start, step)`, read-only."""
        return shared_window(self.plan.counts, self.start, self.step)

    @cached_property
    def key(self) -> jax.Array:
        """The random key of the forecasts made here."""
        return jax.random.fold_in(self.root_key, self.step)

    @cached_property
    def last_step(self) -> Step:
        """The counts of the step just before the origin."""
        counts, step = self.plan.counts, self.step - 1
        types = {name: own.values[:, step] for name, own in counts.types.items()}
        return Step(counts.values[:, step], self.plan.seen[:, step], types)


def origins_of(plan: Plan, fold: int, key: jax.Array) -> Iterator[tuple[int, Origin]]:
    """The origins of one fold, each with its index among all the backtest's origins."""
    indices = np.flatnonzero(plan.fold_of == fold)
    origins = plan.origins[indices]
    # A step that is unobserved, or recorded in part, is not passed on, and so ends a run.
    follows = (np.diff(origins) == 1) & plan.mask[origins[:-1]] & plan.mask[origins[:-1] - 1]
    follows &= ~(completeness_of(plan.counts) % 1).any(0)[origins[:-1]]
    start = plan.folds[fold].train_start
    follows &= ~backcast_changes(seen_in(plan.counts)[:, start:])[origins[:-1] - start]
    for run in np.split(indices, 1 + np.flatnonzero(~follows)):
        for done, index in enumerate(run.tolist()):
            step = int(plan.origins[index])
            yield index, Origin(plan, start, step, key, len(run) - done)


def shared_window(counts: Counts, start: int, stop: int) -> Counts:
    """A copy that all the models can share, since none can write to it."""
    past = counts.window(start, stop)
    for own in past, *past.types.values():
        for array in (own.values, own.observed, *(vars(own.log).values() if own.log else ())):
            if array is not None:
                array.flags.writeable = False
    return past
