"""Newton's method for models with a linear predictor: the GLMs and the logistic hotspot."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.support.arrays import Array, compiled, in_float64
from motac_jax.support.hardware import default_device
from motac_jax.support.loops import pieces_at_once
from motac_jax.support.padding import next_power, padded

RowLoss = Callable[[Array, Array, Array], Array]
"""`loss(predictor, y, setting)`, elementwise and convex in the predictor."""

_BLOCK = 2**14  # rows per call on a CPU: one compiled shape, whatever the size of the data
_MAX_HALVINGS = 40
_TOLERANCE = 1e-13  # of the fall that a step promises, relative to the loss


class LinearFit(NamedTuple):
    """The intercept followed by one coefficient per column, and whether they are the optimum."""

    coefficients: np.ndarray
    converged: bool


class Rows:
    """A design matrix `(rows, columns)` and its outcomes, held in blocks of one size."""

    @in_float64
    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self.n_columns = x.shape[1]
        self._blocks, block = [], _BLOCK
        if default_device().platform != "cpu":
            block = pieces_at_once(max(next_power(len(y)), _BLOCK), 1 + self.n_columns)
        for start in range(0, len(y), block):
            at = slice(start, start + block)
            ones = np.ones(len(y[at]))
            design = padded(np.column_stack([ones, x[at]]), block)
            outcome = padded(y[at].astype(np.float64), block)
            self._blocks.append(jax.device_put((np.ascontiguousarray(design.T), outcome)))

    @in_float64
    def total(self, function: RowLoss, coefficients: np.ndarray, setting: float) -> float:
        """The sum of `function` over the rows."""
        parts = [_total(function, coefficients, x, y, np.array(setting)) for x, y in self._blocks]
        return float(np.sum(parts))

    @in_float64
    def minimize(
        self,
        loss: RowLoss,
        start: np.ndarray,
        setting: float,
        *,
        ridge: float = 0.0,
        max_iterations: int = 100,
    ) -> LinearFit:
        """Minimise `Σ loss + ridge / 2 · |coefficients[1:]|²`, halving steps that overshoot."""
        penalty = np.r_[0.0, np.full(self.n_columns, ridge)]

        def expand(at: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            parts = [_expansion(loss, at, x, y, np.array(setting)) for x, y in self._blocks]
            value, gradient, hessian = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
            return value + penalty @ at**2 / 2, gradient + penalty * at, hessian + np.diag(penalty)

        at = start
        value, gradient, hessian = expand(at)
        for _ in range(max_iterations):
            step = _newton_step(gradient, hessian)
            if gradient @ step <= _TOLERANCE * (1 + abs(value)):
                return LinearFit(at - step, True)
            for _ in range(_MAX_HALVINGS):
                with np.errstate(invalid="ignore", over="ignore"):
                    trial = expand(at - step)
                if trial[0] < value:
                    break
                step = step / 2
            else:
                break
            at, (value, gradient, hessian) = at - step, trial
        return LinearFit(at, False)


def _newton_step(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Least squares on the equilibrated system, so columns may be constant or repeat each other."""
    scale = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
    return np.linalg.lstsq(hessian / np.outer(scale, scale), gradient / scale, 1e-12)[0] / scale


@compiled
def _total(function: RowLoss, at: Array, design: Array, y: Array, setting: Array) -> Array:
    # The intercept's row is 1 for data and 0 for padding.
    return design[0] @ function(at @ design, y, setting)


@compiled
def _expansion(
    loss: RowLoss, at: Array, design: Array, y: Array, setting: Array
) -> tuple[Array, Array, Array]:
    """The loss of one block, with its gradient and Hessian."""
    predictor = at @ design
    summed = jax.value_and_grad(lambda z: design[0] @ loss(z, y, setting))
    (value, slope), (_, curvature) = jax.jvp(summed, (predictor,), (jnp.ones_like(predictor),))
    return value, design @ slope, (design * curvature[None]) @ design.T
