"""How counts scatter around the intensity."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.parts.part import Domain, Part
from motac_jax.hawkes.reach import Reach
from motac_jax.probability.distributions import Distribution, PoissonCounts, with_dispersion
from motac_jax.probability.general import GeneralCounts, tabulated_mean
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, as_float, for_each_cell, parameter, with_fields
from motac_jax.support.errors import InputError


class Family(Part):
    """The distribution of a count given its rate λ: write `log_prob` and `sample`.

    Both work elementwise in JAX, on arrays of any one shape, at rates above 0. A family may give
    a `dispersion` κ in their place, as a field or a property. It is then the negative binomial,
    with `Var = λ + λ² / κ`, and takes that one's fast paths.
    """

    def log_prob(self, y: Array, rate: Array) -> jax.Array:
        """`log P(count = y)`, with every constant. `y` holds whole numbers, as floats."""
        return _closed_form(self, np.ndim(rate)).log_prob(as_float(y), as_float(rate))

    def sample(self, key: jax.Array, rate: Array) -> jax.Array:
        """Counts, in the shape of `rate`."""
        return _closed_form(self, np.ndim(rate)).sample(key, as_float(rate))

    def mean(self, rate: Array) -> jax.Array:
        """The expected count. By default it is summed from `log_prob` at a table of rates.

        That is exact for a mean that is proportional to the rate. Give any other here.
        """
        return tabulated_mean(self, rate) if is_general(self) else as_float(rate)

    @property
    def cell_log_sd(self) -> float | None:
        """If the parameter `dispersion` has a value for each cell, the spread of their logs."""
        return None


class Poisson(Family):
    """`Var = λ`."""

    def __init__(self) -> None:
        """It has no parameter."""

    @property
    def dispersion(self) -> None:
        """`None`: Poisson counts have no κ."""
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


def is_general(family: Family) -> bool:
    """Whether the family has a `log_prob` of its own, and so takes the general path."""
    return type(family).log_prob is not Family.log_prob


def distribution_of(family: Family, ndim: int = 1) -> Distribution:
    """The family's counts, for rates of `ndim` axes of which the first is the cells."""
    return GeneralCounts(family) if is_general(family) else _closed_form(family, ndim)


def _closed_form(family: Any, ndim: int) -> Distribution:
    return along_cells(with_dispersion(family.dispersion), ndim)


def along_cells(distribution: Distribution, ndim: int) -> Distribution:
    """With any parameter by cell shaped for rates of `ndim` axes, of which cells are the first."""
    return distribution.rearranged(lambda by_cell: by_cell.reshape(-1, *[1] * (ndim - 1)))


def pooled(family: Any) -> Family:
    """The family with one κ in place of one per cell."""
    if family.cell_log_sd is None:
        return family
    kappa = np.exp(np.log(np.asarray(family.dispersion)).mean())
    return family.with_parameters({"dispersion": np.asarray(kappa)})


def small_masses(family: Family, n_counts: int) -> jax.Array:
    """The probabilities of the first `n_counts` counts at a rate of 2."""
    counts = as_float(np.arange(n_counts))
    return jnp.exp(family.log_prob(counts, jnp.full_like(counts, 2)))


def is_poisson(family: Family) -> bool:
    """Whether the counts are Poisson, whose likelihood needs λ only at the events."""
    return isinstance(distribution_of(family), PoissonCounts)
