"""Whether a model's events die out, and the error for rates that do not."""

from typing import Any

import jax
import numpy as np
from scipy.sparse import linalg

from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.parts.kernels import Kernel, host_weights
from motac_jax.probability.sampling import LARGEST_MEAN
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, is_traced
from motac_jax.support.errors import ExplosiveError, MotacError, TooLargeError

_DENSE_EIGENVALUES_UP_TO = 300


def host_matrix(kernel: Kernel, substrate: Substrate) -> Any:
    """`W[j, k]` as a SciPy matrix."""
    times = substrate.travel_times()
    times.data = host_weights(kernel, times.data)
    return times


def host_row_sums(kernel: Kernel, substrate: Substrate) -> np.ndarray:
    """`Σ_k W[j, k]`."""
    return np.add.reduceat(host_weights(kernel, substrate.seconds), substrate.indptr[:-1])


def largest_eigenvalue(matrix: Any) -> float:
    """The spectral radius of a SciPy matrix or operator with no negative entry."""
    ones = np.ones(matrix.shape[0])
    if not (matrix @ ones).any():
        return 0.0
    if len(ones) <= _DENSE_EIGENVALUES_UP_TO:
        return float(np.abs(np.linalg.eigvals(matrix @ np.diag(ones))).max())
    return float(np.abs(linalg.eigs(matrix, 1, which="LR", v0=ones, tol=1e-7)[0]).max())


def refuse_runaway(model: Any, rates: Array) -> None:
    """Raise if a rate has run away, which leaves it not finite. Steps are on the last axis."""
    if not is_traced(rates) and not np.isfinite(np.asarray(rates).max()):
        calm = np.isfinite(rates).all(axis=tuple(range(rates.ndim - 1)))
        raise runaway(model, "forecast", int(calm.argmin()) + 1)


def runaway(model: Any, what: str, step: int) -> MotacError:
    """The error for a rate that passed its ceiling, in a model of one type or of several."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Drift))
    drifts, radius = [part for part in parts if isinstance(part, Drift)], model.spectral_radius()
    if drifts and radius < 1:
        follows = np.array([level is not None for _, level, _ in Drift.terms])
        weight = max(drift.weights @ follows for drift in drifts)
        return ExplosiveError(
            f"the {what} is explosive: a rate ran away at step {step}, as drift compounds. Its "
            f"weights that follow the counts sum to {weight:.3g}, "
            f"and excitation adds {radius:.3g}; fit the model again or lower those weights, or if "
            "the record itself keeps growing, take fewer steps"
        )
    if radius < 1:
        return TooLargeError(
            f"the model is stable, with a spectral radius of {radius:.3g}, but at step {step} a "
            f"rate of the {what} is beyond {LARGEST_MEAN:.0e} events or far above its background; "
            "use smaller cells or steps"
        )
    return ExplosiveError(
        f"the {what} is explosive: a rate ran away at step {step}, with a branching bound of "
        f"{float(model.branching_bound()):.3g}; lower alpha until the bound is below 1, or fit "
        "with stability_mode='reject' (--stability-mode reject)"
    )
