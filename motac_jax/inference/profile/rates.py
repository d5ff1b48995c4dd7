"""The plain background: one rate μ for each cell."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.inference.options import Options
from motac_jax.inference.parameters.shared import Shared, Values
from motac_jax.inference.profile.background import (
    BackgroundFit,
    BackgroundSummary,
    Profile,
    Profiled,
)
from motac_jax.inference.profile.cells import (
    Unknowns,
    best_cells,
    log_kappa_by_slot,
    with_cell_kappa,
)
from motac_jax.inference.profile.priors import (
    CellParameters,
    CellPrior,
    GammaPrior,
    Smoothing,
    links_between,
)
from motac_jax.inference.profile.surroundings import surroundings_of
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.fast_path import FastPath, Terms
from motac_jax.likelihood.observations import CountTable, Observations
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.scoring import scoring_of
from motac_jax.support.arrays import Array, with_fields, without_gradient


class _CellScore(eqx.Module):
    """The log-likelihood of some cells plus their Laplace corrections, at the best `unknowns`."""

    prior: CellPrior
    unknowns: Unknowns = eqx.field(static=True)

    def __call__(
        self, observations: Observations, own: tuple[CellParameters, Array]
    ) -> tuple[jax.Array, CellParameters]:
        cells, prior = own[0], with_fields(self.prior, mean=own[1])
        if self.unknowns:
            cells = _merged(
                best_cells(observations, cells, prior, self.unknowns), cells, self.unknowns
            )
        value = prior.scoring_at(cells.log_kappa).of_cells(observations, cells.mu)
        if prior.shape is None:
            return value, cells
        correction = prior.laplace_correction(cells.mu**2 * observations.moments(cells.mu, 2)[0])
        return value + correction.sum(), with_fields(
            cells, correction=lax.stop_gradient(correction)
        )


def _merged(solved: CellParameters, given: CellParameters, unknowns: Unknowns) -> CellParameters:
    """What was not solved for keeps the gradient that it came with."""
    mu = (solved if Unknowns.MU in unknowns else given).mu
    log_kappa = (solved if Unknowns.KAPPA in unknowns else given).log_kappa
    return with_fields(solved, mu=mu, log_kappa=log_kappa)


class RateProfile(Profile):
    """Maximises the penalised likelihood over each cell's μ and κ, given the other parameters.

    Attributes:
        surroundings: The covariates of the gamma prior, by slot, if μ is shrunk.
        ridge: The weight of `Σ μ²`.
        smoothing: The Laplacian penalty.
        table: How often each count occurs, unless κ is per cell.
        unknowns: What is solved for.
    """

    surroundings: Array | None
    ridge: Array
    smoothing: Smoothing | None
    table: CountTable | None
    unknowns: Unknowns = eqx.field(static=True)

    def __call__(
        self, path: FastPath, terms: Terms, shared: Shared, inner: CellParameters, mesh: DeviceMesh
    ) -> Profiled:
        shape, mean = None, jnp.ones_like(terms.exposure)
        if isinstance(shared.prior, GammaPrior):
            shape = 1 / shared.prior.spread
            mean = shared.prior.mean(mesh.own(self.surroundings), terms.exposure, path.live, mesh)
        scoring = scoring_of(distribution_of(shared.family))
        prior = CellPrior(scoring, shared.family.cell_log_sd, shape, mean, self.ridge)

        own, unknowns = mesh.own(inner), self.unknowns
        if self.smoothing is not None and Unknowns.MU in unknowns:
            observations = path.observations(without_gradient(terms))
            own = best_cells(observations, own, prior, unknowns, self.smoothing, mesh)
            unknowns = Unknowns.NONE
        score = _CellScore(with_fields(prior, mean=None), unknowns)
        value, solved = path.log_likelihood(terms, score, (own, mean))
        own = _merged(solved, own, unknowns)
        value, penalty = mesh.total((value, prior.penalty(own, path.live).sum()))
        cells = mesh.gather(own)
        if self.smoothing is not None:
            penalty += self.smoothing.penalty(cells.mu)
        if self.table is not None:
            value += scoring.of_counts(self.table)
        correction = cells.correction.sum()
        return Profiled(value - correction, penalty - correction, cells)


class CellRates(BackgroundFit):
    """The set-up of a fit without drift: any prior and penalties on μ, and starting values."""

    def __init__(
        self, model: RoadHawkes, partition: Partition, options: Options, unknowns: Unknowns
    ) -> None:
        self._model, self._partition, self._unknowns = model, partition, unknowns
        data, fit_mu = partition.data, Unknowns.MU in unknowns
        self.shrinks = bool(options.shrink_mu and fit_mu and data.exposure.any())
        self.prior = GammaPrior.of(data) if self.shrinks else None
        self.n_parameters = len(model.mu) * fit_mu
        family, smoothing = model.family, None
        if options.mu_laplacian:
            links = links_between(model.substrate, options.mu_neighbours)
            smoothing = Smoothing.of(partition, options.mu_laplacian * links)
        self.profile = RateProfile(
            surroundings=partition.by_slot(surroundings_of(data)) if self.shrinks else None,
            ridge=np.array(float(options.mu_ridge)),
            smoothing=smoothing,
            table=data.table if family.cell_log_sd is None else None,
            unknowns=unknowns,
        )

    def inner_of(self, model: RoadHawkes) -> CellParameters:
        mu = self._partition.by_slot(model.mu)
        return CellParameters(
            mu, log_kappa_by_slot(model, self._partition), *np.zeros((2, len(mu)))
        )

    def first_guess(self) -> CellParameters:
        """Most of each cell's mean rate, unless μ is held."""
        data, model = self._partition.data, self._model
        if Unknowns.MU in self._unknowns:
            rates = data.totals / np.where(data.exposure > 0, data.exposure, 1)
            model = with_fields(model, mu=0.8 * rates)
        return self.inner_of(model)

    def shared_guess(self, branching: float | None) -> Values:
        data = self._partition.data
        events = self._model.mu @ data.exposure
        if branching is not None:
            events = data.n_events * (1 - branching)
        return {"prior.events": events / data.counts.n_cells}

    def applied(self, model: RoadHawkes, inner: CellParameters) -> RoadHawkes:
        if Unknowns.KAPPA in self._unknowns:
            model = with_cell_kappa(model, inner.log_kappa, self._partition)
        return with_fields(model, mu=inner.mu[self._partition.slots])

    def summary(self, model: RoadHawkes, inner: CellParameters) -> BackgroundSummary:
        data = self._partition.data
        factor = data.design.factor(model.baseline.coefficients)
        events = float(model.mu @ data.sum_over_steps(factor))
        return BackgroundSummary(model.mu, events, data.scored)
