"""The paths of `paths.sample_paths` where events are rare, in NumPy and SciPy.

Only the few events of each path are spread to their neighbours. That is as quick as the compiled
scan, and spares its compilation, which takes longer than a forecast.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from motac_jax.hawkes.backgrounds import Neighbourhoods
from motac_jax.hawkes.cross import common, exciting, others_of
from motac_jax.hawkes.drift.sums import MEMORIES, N_LOCAL, Sums, fading
from motac_jax.hawkes.drift.terms import Drift, Tracker, columns, unexcited
from motac_jax.hawkes.origin import Origin
from motac_jax.hawkes.process import Start
from motac_jax.hawkes.stability import host_matrix
from motac_jax.probability.sampling import is_large, small_counts, uniforms_for
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import is_tracing, to_host
from motac_jax.support.overlap import meanwhile
from motac_jax.support.threefry import HostKey

_RARE = 0.1  # events per cell and step
_FEW_FELT = 20  # events that a cell's neighbours have in a step
_SIZES = 2**16, 2**20  # cells by paths: enough to repay a step's overhead, and few for the cache


def suits(types: Sequence[Start], substrate: Substrate, n_paths: int) -> bool:
    """Whether `sample_paths` here is the better way."""
    if is_tracing() or jax.default_backend() != "cpu":
        return False
    rate = max(np.mean(level) for own, _, past in types for level in (own.mu, past.counts))
    felt = rate * len(substrate.sources) / substrate.n_cells
    is_rare = bool(rate <= _RARE and felt <= _FEW_FELT)
    return is_rare and _SIZES[0] <= substrate.n_cells * n_paths <= _SIZES[1]


def sample_paths(
    types: Sequence[Start], substrate: Substrate, steps: int, n_paths: int, keys: list[jax.Array]
) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """As `paths.sample_paths`, given a key for each type; `None` if a rate `is_large`."""
    shape = substrate.n_cells, n_paths
    runs = [_Run(to_host(start), substrate, steps, n_paths + 1) for start in types]
    rates = np.empty((len(types), steps, n_paths + 1, substrate.n_cells), jnp.result_type(float))
    counts = np.empty_like(rates[:, :, :-1], np.int32)
    for t in range(steps):
        every = []
        for m, run in enumerate(runs):
            rates[m, t] = rate = run.rate(t)
            if not np.isfinite(most := rate.max(0)).all() or is_large(most, run.kappa).any():
                return None
            counts[m, t] = small_counts(_uniforms(keys[m], t, shape).T, rate[:-1], run.kappa)
            every.append(np.vstack([counts[m, t], rate[-1]]))
        for m, run in enumerate(runs if t + 1 < steps else ()):
            run.add(every[m], others_of(every, m))
    return list(zip(rates.swapaxes(2, 3), counts.swapaxes(2, 3), strict=True))


def _uniforms(key: jax.Array, step: int, shape: tuple[int, int]) -> np.ndarray:
    """Those that the scan draws at this step."""
    if own := HostKey.of(key):
        return own.child(step).child(0).uniforms(shape)
    return np.asarray(uniforms_for(jax.random.fold_in(key, step), shape))


class _Run:
    """One type's paths so far. Arrays are `(paths, cells)`."""

    def __init__(self, start: Start, substrate: Substrate, steps: int, n_paths: int) -> None:
        own, design, past = start
        self.kappa, self._alpha, self._g = own.kappa(1), own.alpha, np.asarray(own.lags)
        self._factor, self._mu = design.factor(own.coefficients, steps), own.mu
        self._gain = np.ones(steps) if past.gain is None else past.gain
        self._matrix = (float(common(own.alpha)) * host_matrix(own.kernel, substrate)).tocsc()
        self._past, self._shape = past.counts[:, ::-1], (n_paths, substrate.n_cells)
        self._felt: list[np.ndarray] = []  # from the new counts of each lag
        self._drifting = None
        if own.drift is not None and past.origin is not None:
            excited = self._matrix @ past.origin.lagged
            self._drifting = _Drifting(own.drift, past.origin, excited, substrate, n_paths)

    def rate(self, t: int) -> np.ndarray:
        """λ at step `t`. It is asked for once, and `add` then gives the step's counts."""
        factor, later = self._factor[:, t], self._g[t:]
        shared = self._gain[t] * (self._matrix @ (self._past[:, : len(later)] @ later))
        if self._drifting is None:
            rate = np.full(self._shape, self._mu * factor + shared)
        else:
            rate = self._drifting.next_rate(factor) + shared
        for weight, felt in zip(self._g, self._felt, strict=False):
            rate += self._gain[t] * weight * felt
        return rate

    def add(self, counts: np.ndarray, others: np.ndarray | None) -> None:
        events = _sparse(counts)
        parents = events if others is None else _sparse(exciting(self._alpha, counts, others))
        with meanwhile(lambda: _spread(self._matrix, parents)) as felt:
            if self._drifting is not None:
                self._drifting.add(counts, events)
        self._felt = [felt.result(), *self._felt][: len(self._g)]


class _Drifting:
    """As `Onward`. The rate is affine in the recent sums, so its slopes serve every path."""

    def __init__(
        self, drift: Drift, origin: Origin, excited: np.ndarray, cells: Substrate, n_paths: int
    ) -> None:
        around = Neighbourhoods(
            drift, lambda k: host_matrix(k, cells).tocsc(), np.ones_like(excited)
        )
        tracker = origin.tracker(around)
        self._drift, self._origin, self._around, self._tracker = drift, origin, around, tracker
        self._surplus = tracker.long_run.local[0, 0] - excited
        self._factors, self._phase = origin.factor, int(origin.phase)
        self._steps = tracker.recent.steps
        self._local = tracker.recent.local[:, :, None].repeat(n_paths, 2)
        self._area = tracker.recent.area[:, None].repeat(n_paths, 1)

    def next_rate(self, factor: np.ndarray) -> np.ndarray:
        drift, past, n_cells = self._drift, self._factors, len(self._surplus)
        # Each probe but the last has one sum at 1, and the rest at 0.
        n_local = 3 * N_LOCAL
        probes = np.eye(n_local + len(MEMORIES), n_local + len(MEMORIES) + 1)[..., None]
        local = probes[:n_local].reshape(3, N_LOCAL, -1, 1).repeat(n_cells, -1)
        recent = Sums(local, probes[n_local:], self._steps[:, None, None])
        terms = _for_probes(self._tracker, recent).terms(drift, self._phase)
        own = unexcited(drift, self._surplus, self._origin.factor.sums[-1], factor)
        own = np.broadcast_to(own, terms[0][0].shape)
        rates = np.tensordot(drift.weights, columns(*terms, past.gains(factor)[:, None], own), 1)
        slopes = np.maximum(rates[:-1] - rates[-1], 0)
        rate = np.einsum("kc,kpc->pc", slopes[:n_local], self._local.reshape(n_local, -1, n_cells))
        rate += self._area.T @ slopes[n_local:] + rates[-1]

        self._factors = past.after(factor)
        self._phase = (self._phase + 1) % drift.period
        return rate

    def add(self, counts: np.ndarray, events: sparse.csr_array) -> None:
        kept, around = fading(MEMORIES), self._around
        self._local *= kept[-N_LOCAL:, None, None]
        self._local[0] += counts
        for sums, matrix, total in zip(
            self._local[1:], around.matrices, around.row_sums, strict=True
        ):
            sums += _spread(matrix, events) / total
        self._area = kept[:, None] * self._area + counts.sum(1)
        self._steps = kept * self._steps + 1


def _for_probes(tracker: Tracker, recent: Sums) -> Tracker:
    """`tracker` with these `recent` sums, which have an axis of probes before the cells."""

    def each(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(x[..., None, :], (*x.shape[:-1], recent.area.shape[1], x.shape[-1]))

    long_run = tracker.long_run._replace(local=each(tracker.long_run.local))
    return Tracker(recent, long_run, jax.tree.map(each, tracker.others))


def _sparse(counts: np.ndarray) -> sparse.csr_array:
    at = np.flatnonzero(counts > 0)
    return sparse.csr_array((counts.take(at), np.divmod(at, counts.shape[1])), shape=counts.shape)


def _spread(matrix: sparse.csc_array, events: sparse.csr_array) -> np.ndarray:
    return (events @ matrix.T).toarray()
