"""Drift's maps found in NumPy. It has nothing to compile, and spares an accelerator a long scan."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from operator import itemgetter

import jax
import numpy as np

from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.replay import RunningTotals, runs_of
from motac_jax.hawkes.stability import host_matrix
from motac_jax.likelihood.drift_terms import (
    LOCAL_FADING,
    AreaHistory,
    HeldMaps,
    Run,
    first_local_sums,
)
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.likelihood.spreading import Packs
from motac_jax.support.cores import in_threads, n_cores

_GROUP = 2**13  # cells whose maps are found together, while they stay in cache
_MOST_THREADS = 4  # as each needs Python's lock between its NumPy calls


def fill(
    found: Sequence[HeldMaps],
    partition: Partition,
    drift: Drift,
    recorded: np.ndarray,
    events: Sequence[Packs],
    dense: bool,
) -> None:
    """Write each device's maps, given its `events` and the steps that drift learns from."""
    history, threads = _History(drift, partition.data, recorded), min(n_cores(), _MOST_THREADS)
    for maps, packs, cells in zip(found, events, partition.cells, strict=True):
        cells = cells[cells < len(partition.y)]  # the padding comes last
        group = functools.partial(
            _fill_group, maps, history, packs, cells, partition.exposed, dense
        )
        sums = sum(in_threads(group, _groups(len(cells)), threads, first=0))
        if not dense:
            maps.everywhere[..., 0] = sums


class _History:
    """The history, to be gone through for some cells at a time."""

    def __init__(self, drift: Drift, data: ScoredCounts, recorded: np.ndarray) -> None:
        self._drift, (self._y, *self._others), self._recorded = drift, data.histories, recorded
        self._area = AreaHistory.of(drift, data.histories, recorded)
        self._matrices = [host_matrix(own, data.substrate) for own in (drift.near, drift.wide)]
        for matrix in self._matrices:
            matrix.data = matrix.data / np.repeat(matrix.sum(1), np.diff(matrix.indptr))

    def runs(self, cells: np.ndarray) -> Iterator[tuple[slice, Run]]:
        """Go through it for these cells."""
        drift, recorded = self._drift, self._recorded
        local = RunningTotals(first_local_sums(drift, len(cells)), LOCAL_FADING[:, None])
        theirs = RunningTotals(np.zeros((len(self._others), len(cells))), 1)
        by_phase = np.zeros((drift.period, len(cells)))
        for run, counts in runs_of(self._y, self._matrices, cells):
            sums, lent = local.before_each(counts[:, :, None], recorded[run]), None
            if self._others:
                added = np.stack([each[cells, run].T for each in self._others], 1)
                lent = theirs.before_each(added, recorded[run]).swapaxes(0, 1)
            seen = np.empty_like(counts[:, 1])
            for i, step in enumerate(range(run.start, run.stop)):
                seen[i] = by_phase[step % drift.period]
                if recorded[step]:
                    by_phase[step % drift.period] += counts[i, 1]
            area = jax.tree.map(itemgetter((..., run, slice(None))), self._area)
            yield run, area.run(drift, np.moveaxis(sums, 0, 2), seen, lent)


def _groups(n_slots: int) -> list[slice]:
    """One, or an even number, so that two threads end together."""
    count = 1 if n_slots <= _GROUP else 2 * -(-n_slots // (2 * _GROUP))
    ends = np.linspace(0, n_slots, 1 + count).astype(int).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends) if n_slots]


def _fill_group(
    found: HeldMaps,
    history: _History,
    events: Packs,
    cells: np.ndarray,
    exposed: np.ndarray,
    dense: bool,
    slots: slice,
) -> np.ndarray:
    """Write the maps of some `slots`. Unless `dense`, their `everywhere` is returned instead."""
    (at_events, everywhere, levels), column = found, events.column.T - slots.start
    exposed, sums = exposed[cells[slots]], np.zeros(everywhere.shape[:2])
    pack, place = np.nonzero((events.value.T > 0) & (column >= 0) & (column < len(exposed)))
    step, column = events.row[pack].astype(np.intp), column[pack, place]
    values = np.empty((len(at_events), len(pack)))
    for run, (maps, level, pattern) in history.runs(cells[slots]):
        own, share = slice(*np.searchsorted(step, [run.start, run.stop])), pattern * exposed
        at = (step[own] - run.start) * len(exposed) + column[own]
        values[:, own] = [each.take(at, mode="clip") for each in maps]
        values[:, own] *= share.take(at, mode="clip")
        levels[:, run] = level[..., 0]
        for i, each in enumerate(maps):
            if dense:
                np.multiply(each, share, out=everywhere[run, i, slots])
            else:
                sums[run, i] = np.vecdot(each, share)
    flat = place * at_events.shape[2] + pack
    for into, each in zip(at_events, values, strict=True):
        into.ravel()[flat] = each
    return sums
