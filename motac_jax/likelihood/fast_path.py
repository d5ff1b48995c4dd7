"""What the objective asks of a fast path."""

import abc

import equinox as eqx
import jax

from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.kernels import Kernel
from motac_jax.inference.cells import Cells, Panel, Prior
from motac_jax.support.arrays import Array


class Terms(eqx.Module):
    """The model at one point, as one device needs it.

    Attributes:
        alpha: α.
        kernel: W.
        lags: g.
        step_factor: The background's factor by step, `(1, steps)`; 0 where a step is unscored.
        cell_factor: Its factor by cell, `(cells, 1)` or `(cells, steps)`.
        exposure: Each cell's sum of the whole factor.
        scored: `(steps,)`, 1 or 0.
    """

    alpha: Array
    kernel: Kernel
    lags: Array
    step_factor: Array
    cell_factor: Array
    exposure: Array
    scored: Array


class Path(eqx.Module):
    """One device's share of the data, arranged so that the likelihood is cheap.

    Attributes:
        live: Which of this device's cells are not padding.
        design: The covariates that vary by cell, for this device's cells.
    """

    live: eqx.AbstractVar[Array]
    design: eqx.AbstractVar[Design]

    @abc.abstractmethod
    def row_sums(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        """`Σ_k W[j, k]` for each cell, and the least weight."""

    @abc.abstractmethod
    def panel(self, terms: Terms) -> Panel:
        """All of this device's observations at once."""

    @abc.abstractmethod
    def log_likelihood(
        self, terms: Terms, cells: Cells, prior: Prior, solve: dict[str, bool]
    ) -> tuple[jax.Array, Cells]:
        """`score_panel` over all observations, less only the terms in `y` and a global κ alone.

        `solve` holds the keywords of `best_cells` that say what to fit.
        """
