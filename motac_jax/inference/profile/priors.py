"""Priors and penalties: on each cell's parameters, and on the shared ones."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from scipy import sparse

from motac_jax.hawkes.parts.part import Domain, Part
from motac_jax.hawkes.reach import Reach, reach_of
from motac_jax.inference.profile.surroundings import SCALES
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.likelihood.scoring import NegativeBinomialScoring, Scoring
from motac_jax.likelihood.spreading import Packs
from motac_jax.probability.shrinkage import gamma_prior
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array
from motac_jax.support.choices import Neighbourhood
from motac_jax.support.products import over_few, take

_LINK_WIDTH = 4
_BARRIER_AT = 0.98
_BARRIER_WIDTH = 0.005
_BARRIER_PER_EVENT = 100.0


class CellParameters(eqx.Module):
    """The parameters that are profiled out, each `(slots,)`.

    Attributes:
        mu: μ, in events per step.
        log_kappa: `log κ`, when κ is per cell.
        newton_gain: The nats that the last Newton step promised; near 0 once solved.
        correction: The Laplace correction, in nats, for integrating μ out under its gamma prior.
    """

    mu: Array
    log_kappa: Array | None
    newton_gain: Array
    correction: Array


class KappaPrior(eqx.Module):
    """The family that all cells share, and any normal prior on each cell's `log κ`.

    Attributes:
        scoring: The family's log-likelihood. If κ is per cell, this has their global value.
        log_sd: The standard deviation of the cells' `log κ` about it, if κ is per cell.
    """

    scoring: Any
    log_sd: Array

    def scoring_at(self, log_kappa: Array) -> Scoring:
        """The log-likelihood of cells with these `log κ`; with `None`, the shared family's."""
        if self.log_sd is None:
            return self.scoring
        return NegativeBinomialScoring.at(jnp.exp(log_kappa))

    def kappa_penalty(self, log_kappa: Array, live: Array) -> jax.Array:
        """Minus the log prior of each cell, up to a constant."""
        if self.log_sd is None:
            return jnp.zeros(len(live))
        centre = jnp.log(self.scoring.distribution.kappa)
        return jnp.where(live, ((log_kappa - centre) / self.log_sd) ** 2 / 2, 0)


class CellPrior(KappaPrior):
    """The priors and penalties on each cell's μ and κ.

    Attributes:
        shape: Of the gamma prior on μ, or `None` for no shrinkage.
        mean: Of the gamma prior on μ, for each cell.
        ridge: The weight of `Σ μ²`.
    """

    shape: Array | None
    mean: Array
    ridge: Array

    def penalty(self, cells: CellParameters, live: Array) -> jax.Array:
        """Minus the log prior of each cell's `log μ` and `log κ`, up to a constant."""
        total = self.ridge * cells.mu**2
        if self.shape is not None:
            ratio = jnp.where(live, cells.mu / self.mean, 1)
            total += self.shape * (ratio - 1 - jnp.log(ratio))
        return jnp.where(live, total, 0) + self.kappa_penalty(cells.log_kappa, live)

    def laplace_correction(self, information: Array) -> jax.Array:
        """The log of the posterior's width over the prior's, given the data's curvature in `log μ`.

        Adding it turns the joint maximum into the marginal likelihood: exactly so for Poisson
        counts with no excitation, and otherwise as a Laplace approximation. Without it, shrinkage
        would credit the background with excited events, and the prior's shape could not be fitted.
        """

        def log_width(x: Array) -> jax.Array:  # log Γ(x) - x log x + x, by Stirling at x + 1
            z = 1 / (x + 1)
            return (x + 1) * jnp.log1p(1 / x) + jnp.log(z) / 2 + z / 12 - z**3 / 360 + z**5 / 2520

        return log_width(self.shape + information) - log_width(self.shape)


def links_between(substrate: Substrate, kind: Neighbourhood) -> sparse.csr_array:
    """The symmetric weights of the pairs of cells that the Laplacian penalty pulls together."""
    if kind == "sides":
        return substrate.adjacency()
    links = substrate.travel_times()
    is_other = substrate.receivers != substrate.sources
    links.data = np.exp(-links.data / reach_of(substrate).near) * is_other
    return sparse.csr_array((links + links.T) / 2)


class Smoothing(eqx.Module):
    """The penalty `Σ weight · (μ[j] - μ[k])²` over linked pairs, each pair counted once.

    Attributes:
        links: Their weights, between slots.
    """

    links: Packs

    @classmethod
    def of(cls, partition: Partition, links: sparse.csr_array) -> "Smoothing":
        """The penalty over the partition's slots."""
        pairs = links.tocoo()
        row, column = partition.slots[pairs.row], partition.slots[pairs.col]
        order = np.argsort(row, kind="stable")
        return cls(Packs.of(row[order], column[order], pairs.data[order], _LINK_WIDTH))

    def _by_slot(self, by_link: jax.Array, n_slots: int) -> jax.Array:
        by_pack = over_few(by_link)
        return jax.ops.segment_sum(by_pack, self.links.row, n_slots, indices_are_sorted=True)

    def degrees(self, n_slots: int) -> jax.Array:
        """Each slot's total weight of links, which is the diagonal of the graph Laplacian."""
        return self._by_slot(self.links.value, n_slots)

    def gradient(self, mu: jax.Array) -> jax.Array:
        """`2 L μ`, for the weighted graph Laplacian L."""
        differences = take(mu, self.links.row)[None] - take(mu, self.links.column)
        return 2 * self._by_slot(self.links.value * differences, len(mu))

    def penalty(self, mu: jax.Array) -> jax.Array:
        """`μᵀ L μ`."""
        return mu @ self.gradient(mu) / 2

    def solve(self, curvature: jax.Array, slope: jax.Array, free: jax.Array) -> jax.Array:
        """The Newton step of the `free` cells, by conjugate gradients."""
        diagonal = curvature + 2 * self.degrees(len(curvature))

        def hessian(v: jax.Array) -> jax.Array:
            return jnp.where(free, curvature * v + self.gradient(v * free), 0)

        return cg(hessian, slope * free, M=lambda v: v / diagonal, tol=1e-4, maxiter=1000)[0]


class GammaPrior(Part):
    """The empirical Bayes prior on μ.

    Attributes:
        events: Its mean, as background events per cell.
        spread: One over its shape.
        slopes: The coefficients of its log mean on the log rates of each cell's surroundings.
        typical: The events per cell in the data, which sets the scales.
        least: The lower bound on `events`: half an event, divided among the cells.
    """

    events: Array
    spread: Array
    slopes: Array
    typical: Array
    least: Array

    @classmethod
    def of(cls, data: ScoredCounts) -> "GammaPrior":
        """The prior that would suit `data` with no excitation."""
        n_cells, exposed = data.counts.n_cells, data.exposure > 0
        shape = gamma_prior(data.totals[exposed], data.exposure[exposed])[0]
        typical, least = np.array(data.n_events / n_cells), np.array(0.5 / n_cells)
        return cls(typical, np.array(1 / shape), np.zeros(SCALES), typical, least)

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return {
            "events": Domain(float(self.least), scale=0.05 * float(self.typical)),
            "spread": Domain(1e-4, 100, scale=1 / (1 + float(self.typical))),
            **dict.fromkeys(("typical", "least"), Domain(role="data")),
        }

    def mean(
        self, surroundings: Array, exposure: Array, live: Array, mesh: DeviceMesh
    ) -> jax.Array:
        """The prior mean of μ in each of one device's cells."""
        mean = jnp.exp(surroundings @ self.slopes)
        return mean * (self.events * mesh.total(live.sum()) / mesh.total(mean @ exposure))


def gamma_shape(fitted: Mapping[str, Array]) -> float:
    """The shape of the `GammaPrior` among some fitted values, or 0 if there is none."""
    return 1 / float(fitted["prior.spread"]) if "prior.spread" in fitted else 0.0


class StabilityBarrier(eqx.Module):
    """A smooth penalty on a branching bound near 1."""

    weight: Array

    @classmethod
    def of(cls, n_events: int) -> "StabilityBarrier":
        """One that holds against the likelihood of so many events."""
        return cls(np.array(_BARRIER_PER_EVENT * n_events))

    def __call__(self, bound: Array) -> jax.Array:
        excess = _BARRIER_WIDTH * jax.nn.softplus((bound - _BARRIER_AT) / _BARRIER_WIDTH)
        return self.weight * excess**2
