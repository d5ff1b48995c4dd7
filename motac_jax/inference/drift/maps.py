"""Drift's maps found by a compiled program, one chunk of cells at a time, on all the host's cores.

It runs in half of NumPy's time, which only a large grid is worth compiling for.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.parts.lags import SHIFT_UP_TO
from motac_jax.hawkes.stability import host_row_sums
from motac_jax.likelihood.drift_terms import LOCAL_FADING, AreaHistory, HeldMaps, first_local_sums
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.support.arrays import (
    Array,
    compiled_for_one_core,
    in_float64,
    lowered,
    to_host,
    with_fields,
)
from motac_jax.support.cores import in_threads, n_cores, shares_of
from motac_jax.support.padding import take_rows
from motac_jax.support.products import row_totals, take, written_out

_MOST_CHUNKS = 80  # in one call, whose results then reuse the memory of the last


class _Fading(NamedTuple):
    """How a block of steps changes the sums of each window.

    Attributes:
        kept: What is left of the sums at its start, before each step and after the last:
            `(windows, blocks, 1 + steps, 1)`.
        added: The weight that each of its steps has by then, `(windows, blocks, 1 + steps, steps)`.
    """

    kept: Array
    added: Array

    @classmethod
    def of(cls, recorded: np.ndarray) -> Self:
        recorded = recorded.reshape(-1, 1, SHIFT_UP_TO)
        age = np.pad(recorded.cumsum(2), ((0, 0), (0, 0), (1, 0))).swapaxes(1, 2)
        since, fading = age - recorded.cumsum(2), LOCAL_FADING[:, None, None, None]
        is_earlier = np.tri(SHIFT_UP_TO + 1, SHIFT_UP_TO, -1) * recorded
        return cls(fading**age, fading ** np.maximum(since, 0) * is_earlier)

    def sums(self, start: Array, x: jax.Array) -> list[jax.Array]:
        """For each window, those of `x`, `(steps, columns)`, before each step."""
        blocks = x.reshape(-1, SHIFT_UP_TO, x.shape[1])
        ends = jnp.matmul(self.added[:, :, -1].swapaxes(0, 1), blocks)
        starts = _before_each(start, self.kept[:, :, -1].swapaxes(0, 1), ends).swapaxes(0, 1)
        return [
            (jnp.matmul(added[:, :-1], blocks) + kept[:, :-1] * first[:, None]).reshape(x.shape)
            for kept, added, first in zip(self.kept, self.added, starts, strict=True)
        ]


class Chunks(NamedTuple):
    """These fields of a `DriftPath`."""

    tiles: TilePath
    so_far: Array
    entries: Array


class _Given(NamedTuple):
    """The program's other data. `exposed` and each kernel's `row_sums` are `(chunks, 1, cells)`."""

    drift: Drift
    area: AreaHistory
    fading: _Fading
    recorded: Array
    exposed: Array
    row_sums: list[np.ndarray]

    @classmethod
    def of(cls, partition: Partition, drift: Drift, recorded: np.ndarray, n_chunks: int) -> Self:
        def by_chunk(by_cell: np.ndarray, padding: float) -> np.ndarray:
            return take_rows(by_cell, partition.cells, padding).reshape(n_chunks, 1, -1)

        data, exposed = partition.data, by_chunk(partition.exposed, 0)
        rows = [by_chunk(host_row_sums(own, data.substrate), 1) for own in (drift.near, drift.wide)]
        area = AreaHistory.of(drift, data.histories, recorded)
        return cls(drift, area, _Fading.of(recorded), 1.0 * recorded, exposed, rows)


def suits(partition: Partition) -> bool:
    """Whether it can find the maps that are summed over the cells, and is worth it."""
    return partition.mesh.is_one_cpu and not (partition.is_small or partition.data.n_others)


@in_float64
def fill(
    found: HeldMaps,
    partition: Partition,
    drift: Drift,
    recorded: np.ndarray,
    chunks: Chunks,
    event_at: np.ndarray,
) -> None:
    """Write the maps. `event_at` is the event at each of the first half of `entries`, or -1."""
    n_chunks = len(event_at)
    given = _Given.of(partition, drift, recorded, n_chunks)

    def work(share: np.ndarray) -> np.ndarray:
        at_entries, sums, levels = to_host(_maps(chunks, given, np.minimum(share, n_chunks - 1)))
        events = event_at[share[share < n_chunks]]
        there, real = np.flatnonzero(events >= 0), events[events >= 0].astype(np.intp)
        for into, values in zip(found.at_events, at_entries, strict=True):
            into.ravel()[real] = values.take(there)
        found.levels[:] = levels[0, ..., 0]
        return np.stack([each[: len(events)].sum(0) for each in sums], 1)

    shares = shares_of(n_chunks, n_cores() * -(-n_chunks // (n_cores() * _MOST_CHUNKS)))
    lowered(_maps, chunks, given, shares[0]).compile()
    found.everywhere[..., 0] = sum(in_threads(work, shares, n_cores(), first=0))


@compiled_for_one_core
def _maps(chunks: Chunks, given: _Given, only: Array) -> tuple[list[Array], list[Array], Array]:
    """For `only` some chunks: each map at their events, each map's sum by step, and the levels."""
    drift, recorded, width = given.drift, given.recorded, chunks.so_far.shape[2]
    start = first_local_sums(drift, width).swapaxes(0, 1).reshape(len(LOCAL_FADING), -1)

    def chunk(own: tuple[Any, ...], *spread: jax.Array) -> tuple[list[Array], list[Array], Array]:
        so_far, entries, exposed, row_sums = own
        near, wide = (x * (1 / rows) for x, rows in zip(spread, row_sums, strict=True))
        y = jnp.diff(so_far, axis=0, prepend=jnp.zeros_like(so_far[:1])).astype(float)
        sums = given.fading.sums(start, jnp.hstack([written_out(x) for x in (y, near, wide)]))
        local = np.empty((3, len(sums)), object)  # as XLA would write a stack out
        for kind, window in np.ndindex(local.shape):
            local[kind, window] = sums[window][:, kind * width : (kind + 1) * width]
        seen = _by_phase(near * recorded[:, None], drift.period)
        maps, levels, pattern = given.area.run(drift, local, seen, None)
        share = written_out(pattern * exposed)
        maps, events = [written_out(each * share) for each in maps], entries[: len(entries) // 2]
        return [take(each.ravel(), events) for each in maps], list(map(row_totals, maps)), levels

    tiles = with_fields(chunks.tiles, dtype="float64")
    factors, kernels = (recorded[None], jnp.ones((len(tiles.live), 1))), (drift.near, drift.wide)
    terms = [Terms.of(tiles, jnp.ones(()), own, None, factors, recorded) for own in kernels]
    by_chunk = chunks.so_far, chunks.entries, given.exposed, given.row_sums
    return tiles.from_spread(chunk, terms, by_chunk, only)


def _before_each(start: Array, kept: Array | None, added: jax.Array) -> jax.Array:
    """The sum before each row of `added`, where each row keeps a share of it, by default all."""

    def step(total: jax.Array, row: tuple[Array | None, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return (total if row[0] is None else total * row[0]) + row[1], total

    return lax.scan(step, start, (kept, added))[1]


def _by_phase(x: jax.Array, period: int) -> jax.Array:
    """For each step, the sum of those that are a whole number of periods earlier."""
    cycles = jnp.pad(x, ((0, -len(x) % period), (0, 0))).reshape(-1, period * x.shape[1])
    return _before_each(jnp.zeros(cycles.shape[1]), None, cycles).reshape(-1, x.shape[1])[: len(x)]
