"""How counts scatter around the intensity."""

from typing import Any, Self

import equinox as eqx
import numpy as np

from motac_jax.hawkes.parts.part import Domain, Part
from motac_jax.hawkes.reach import Reach
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, for_each_cell, parameter, with_fields
from motac_jax.support.errors import InputError


class Family(Part):
    """Counts with `Var = λ + λ² / κ`: negative binomial, or Poisson if there is no κ.

    Attributes:
        dispersion: κ, as a field or as a property of other parameters; `None` for Poisson.
    """

    dispersion: eqx.AbstractVar[Array]

    @property
    def cell_log_sd(self) -> float | None:
        """If the parameter `dispersion` has a value for each cell, the spread of their logs."""
        return None


class Poisson(Family):
    """`Var = λ`."""

    def __init__(self) -> None:
        """It has no parameter."""

    @property  # type: ignore[misc]
    def dispersion(self) -> None:  # type: ignore[override]
        """There is none."""
        return None


class NegativeBinomial(Family):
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

    @property
    def cell_log_sd(self) -> float | None:
        return self.log_sd if self.per_cell else None

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return {"dispersion": Domain(0, scale=0.1, search=(1e-4, 1e8), reciprocal=True)}

    def on(self, substrate: Substrate) -> Self:
        if not self.per_cell:
            return self
        kappa = for_each_cell("dispersion", self.dispersion, substrate.n_cells)
        return with_fields(self, dispersion=kappa)


def dispersion_column(family: Family) -> Array | None:
    """κ shaped to broadcast against `(cells, steps)`; `None` for Poisson."""
    return None if family.dispersion is None else family.dispersion.reshape(-1, 1)


def pooled(family: Family) -> Family:
    """The family with one κ in place of one per cell."""
    if family.cell_log_sd is None:
        return family
    kappa = np.exp(np.log(np.asarray(family.dispersion)).mean())
    return family.with_parameters({"dispersion": np.asarray(kappa)})
