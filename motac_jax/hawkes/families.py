"""How counts scatter around the intensity."""

from typing import Any

import equinox as eqx

from motac_jax.support.arrays import Array, parameter
from motac_jax.support.errors import InputError


class Poisson(eqx.Module):
    """`Var = λ`."""

    @property
    def dispersion(self) -> None:
        """There is none."""
        return None


class NegativeBinomial(eqx.Module):
    """NB2: `Var = λ + λ² / κ`. A large κ is nearly Poisson.

    Args:
        dispersion: κ: one number, or one per cell.
        per_cell: Give each cell its own κ. A fit shrinks them towards a global value, which it
            also estimates, by the prior `log κ[j] ~ Normal(log κ, log_sd²)`.
        log_sd: The width of that prior.
    """

    dispersion: Array
    per_cell: bool = eqx.field(static=True)
    log_sd: float = eqx.field(static=True)

    def __init__(
        self, dispersion: Any = 1.0, *, per_cell: bool = False, log_sd: float = 0.5
    ) -> None:
        self.dispersion = parameter("dispersion", dispersion, scalar=False)
        if self.dispersion.ndim > 1:
            raise InputError(
                f"dispersion is one number or one per cell, not shape {self.dispersion.shape}"
            )
        self.per_cell = per_cell or self.dispersion.ndim == 1
        self.log_sd = float(parameter("log_sd", log_sd))


Family = Poisson | NegativeBinomial


def dispersion_column(family: Family) -> Array | None:
    """κ shaped to broadcast against `(cells, steps)`; `None` for Poisson."""
    return None if family.dispersion is None else family.dispersion.reshape(-1, 1)
