"""A drifting background in a fit: its weights are solved inside the objective, as μ would be."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.cross import alpha_of, drift_of, with_drift
from motac_jax.hawkes.drift.prior import Neighbourhoods
from motac_jax.hawkes.drift.sums import (
    BLOCK_STEPS,
    excitation_gain,
)
from motac_jax.hawkes.drift.terms import without_levels
from motac_jax.hawkes.forecast.origin import long_run_background
from motac_jax.hawkes.model import RoadHawkes, factor_varies, started
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.hawkes.stability import host_matrix
from motac_jax.inference.drift.balance import Balance, keeps_rising, levels_of
from motac_jax.inference.drift.settings import drift_for
from motac_jax.inference.drift.weights import WeightPrior, best_weights
from motac_jax.inference.options import Options
from motac_jax.inference.parameters.selection import held_parameters
from motac_jax.inference.parameters.shared import Shared, Values
from motac_jax.inference.profile.background import (
    BackgroundFit,
    BackgroundSummary,
    DriftSummary,
    Profile,
    Profiled,
    StepSums,
)
from motac_jax.inference.profile.cells import (
    Unknowns,
    kappa_step,
    log_kappa_by_slot,
    settle,
    with_cell_kappa,
)
from motac_jax.inference.profile.priors import KappaPrior
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.drift.drifted import Drifted, Surroundings
from motac_jax.likelihood.drift.maps import drift_maps, kept_for
from motac_jax.likelihood.drift.path import drift_path
from motac_jax.likelihood.drift.rates import WeightedTerms
from motac_jax.likelihood.drift.setting import Setting
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.scoring import scoring_of
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.probability.shrinkage import calendar_effects
from motac_jax.support.arrays import Array, with_fields, without_gradient
from motac_jax.support.errors import InputError
from motac_jax.support.padding import padded

WARM_UP = 1 / 3
"""The share of the recorded steps in which the long-run maps are too young to be fitted to."""


class DriftParameters(eqx.Module):
    """What is solved inside, and some figures for the summary.

    Attributes:
        weights: One for each term of the background.
        log_kappa: `log κ` by slot, when κ is per cell.
        newton_gain: The nats that the last Newton step promised; near 0 once solved.
        events: The expected background events.
        drifted: How many of them stood off from the long-run rates, up or down.
        fits_alpha_factor: 1 to have the next evaluation, and no later one, solve for
            `alpha_factor`; else 0.
        alpha_factor: The most probable multiple of α, and otherwise 1. The unexcited map does not
            follow it, so such an evaluation is good only for choosing a start.
        shares: Each term's part in the `Balance`, and then the excitation's.
        by_step: The expected counts. Their squares are right only where the family needs them.
    """

    weights: Array
    log_kappa: Array | None
    newton_gain: Array
    events: Array
    drifted: Array
    fits_alpha_factor: Array
    alpha_factor: Array
    shares: Array
    by_step: StepSums

    @property
    def all_weights(self) -> jax.Array:
        """The weights, and then the multiple of α."""
        return jnp.append(self.weights, self.alpha_factor)


class DriftProfile(Profile):
    """Maximises the posterior over drift's weights and each cell's κ, given the other parameters.

    Attributes:
        setting: What the maps depend on.
        design: The covariates that vary by step alone.
        fitted: 1 for a scored step after the warm-up. The objective is the likelihood of these.
        unknowns: Whether the weights, in the place of μ, and κ are solved for.
        cells_alike: Whether no covariate or exposure differs by cell.
        around: If one differs by both cell and step, how to average it over neighbourhoods.
        balance: What keeps the forecast of a level record from compounding.
    """

    setting: Setting
    design: Design
    fitted: Array
    unknowns: Unknowns = eqx.field(static=True)
    cells_alike: bool = eqx.field(static=True)
    around: Surroundings | None
    balance: Balance

    def __call__(
        self, path: Drifted, terms: Terms, shared: Shared, inner: DriftParameters, mesh: DeviceMesh
    ) -> Profiled:
        by_step = self.design.factor(shared.baseline.coefficients, len(self.fitted))[0]
        factors = by_step, None if self.cells_alike else terms.cell_factor.T
        weighted, totals_at = path.terms(terms, self.setting, factors, self.around, mesh)
        sizes = self.balance.sizes(totals_at, path.path, terms, shared, mesh)
        weight_prior = WeightPrior(sizes, self.balance.stiffness)
        prior = KappaPrior(scoring_of(distribution_of(shared.family)), shared.family.cell_log_sd)
        own = with_fields(inner, log_kappa=mesh.own(inner.log_kappa), alpha_factor=jnp.ones(()))
        own = self._best(*without_gradient((weighted, own, prior, weight_prior)), path.live, mesh)

        weights, scoring = own.all_weights, prior.scoring_at(own.log_kappa)
        logs = weighted.of_events(weights, scoring)
        zeros, sums = weighted.of_zeros(weights, scoring, self.fitted)
        penalty = prior.kappa_penalty(own.log_kappa, path.live).sum()
        value, penalty = mesh.total((logs @ self.fitted + zeros, penalty))
        warm_up = (logs + sums.logs) @ (terms.scored - self.fitted)
        figures = warm_up, sums.background @ terms.scored, _drifted_events(weighted, weights)
        warm_up, events, drifted = mesh.total(without_gradient(figures))
        found = DriftParameters(
            own.weights,
            mesh.gather(own.log_kappa),
            own.newton_gain,
            events,
            drifted,
            0 * own.fits_alpha_factor,
            own.alpha_factor,
            without_gradient(weights * sizes),
            mesh.total(StepSums(sums.expected, sums.squares)),
        )
        # The warm-up is reported in the likelihood, and cancelled in what is minimised.
        return Profiled(value + warm_up, penalty + weight_prior(weights) + warm_up, found)

    def _best(
        self,
        weighted: WeightedTerms,
        own: DriftParameters,
        prior: KappaPrior,
        weight_prior: WeightPrior,
        live: Array,
        mesh: DeviceMesh,
    ) -> DriftParameters:
        def with_best_weights(own: DriftParameters) -> DriftParameters:
            if Unknowns.MU not in self.unknowns:
                return own
            given = weight_prior, own.fits_alpha_factor, prior.scoring_at(own.log_kappa)
            weights, gain = best_weights(weighted, own.all_weights, *given, self.fitted, mesh)
            return with_fields(
                own, weights=weights[:-1], alpha_factor=weights[-1], newton_gain=gain
            )

        def alternate(own: DriftParameters) -> tuple[DriftParameters, jax.Array]:
            own = with_best_weights(own)
            log_kappa, gains = kappa_step(
                lambda scoring: weighted.log_likelihood(own.all_weights, scoring, self.fitted),
                own.log_kappa,
                prior,
                live,
            )
            gain = jnp.maximum(mesh.gather(gains).max(), own.newton_gain)
            return with_fields(own, log_kappa=log_kappa, newton_gain=gain), gain

        return settle(alternate, own) if Unknowns.KAPPA in self.unknowns else with_best_weights(own)


def _drifted_events(weighted: WeightedTerms, weights: Array) -> Array:
    """How many of the background's events drift accounts for, judged at the events."""
    at_rest = jnp.append(without_levels(weights[:-1]), 0)
    now, rest = (weighted.background_at_events(each) for each in (weights, at_rest))
    y, excited = weighted.events.value, weights[-1] * weighted.at_events.excitation
    shares = now / (now + excited) * jnp.abs(now - rest) / jnp.maximum(now, rest)
    return jnp.where(y > 0, y * shares, 0).sum()


def concerns_mu(options: Options) -> str | None:
    """The option, if any, that is about a fitted μ for each cell, which drift does not have."""
    fixed = [options.fixed] if isinstance(options.fixed, str) else options.fixed
    given = {"mu_ridge": options.mu_ridge, "mu_laplacian": options.mu_laplacian}
    given["holding mu fixed"] = "mu" in fixed
    return next((name for name, value in given.items() if value), None)


class DriftingRates(BackgroundFit):
    """The set-up of a fit with drift: its settings, its warm-up and its starting values."""

    profile: DriftProfile
    shrinks = True
    grain = BLOCK_STEPS

    def __init__(
        self, model: RoadHawkes, partition: Partition, options: Options, unknowns: Unknowns
    ) -> None:
        held = held_parameters(model, options)
        if option := concerns_mu(options):
            raise InputError(
                f"{option} needs a fitted μ, which drift replaces; leave one of them out"
            )
        self._model, self._partition, self._unknowns = model, partition, unknowns
        data, steps = partition.data, len(partition.scored)
        recorded = data.design.recorded(data.recorded.running)
        known = (data.recorded.seen & recorded).any(0)
        self._fitted = fitted = data.scored & (np.cumsum(known) > int(WARM_UP * known.sum()))
        self._drift = drift = drift_for(model, data, recorded, known)
        self.n_parameters = len(drift.weights) * (Unknowns.MU in unknowns)
        matrices = [host_matrix(kernel, data.substrate) for kernel in (drift.near, drift.wide)]
        around = Neighbourhoods(matrices, np.ones(len(model.mu)))
        masks = partition.exposed, padded(1.0 * recorded, steps)
        setting = Setting.of(started(drift, model), around, *masks, partition.cells.ravel())
        is_explosive = "alpha" in held and bool(np.any(alpha_of(model)))
        is_explosive = is_explosive and np.sum(model.branching_bound()) >= 1
        self.profile = DriftProfile(
            setting,
            partition.step_design,
            padded(1.0 * fitted, steps),
            unknowns,
            data.design.cells_alike,
            Surroundings.of(partition) if factor_varies(model) else None,
            Balance.of(data, fitted, drift.period, is_free=is_explosive or keeps_rising(data)),
        )

    def prepare(self, path: TilePath) -> Drifted:
        kept = kept_for(
            distribution_of(self._model.family), factor_varies=factor_varies(self._model)
        )
        counts = drift_path(self._partition, path, self.profile.setting.recorded)
        return Drifted(counts, drift_maps(self._partition.mesh, counts, self.profile.setting, kept))

    def inner_of(self, model: RoadHawkes) -> DriftParameters:
        weights = np.maximum((drift_of(model) or self._drift).weights, 1e-9)
        found: tuple[Any, ...] = (
            *np.zeros(5),
            np.zeros(len(weights) + 1),
            StepSums(*np.zeros((2, len(self._partition.scored)))),
        )
        return DriftParameters(weights, log_kappa_by_slot(model, self._partition), *found)

    def step_sums(self, inner: DriftParameters) -> StepSums:
        return inner.by_step

    def first_guess(self) -> DriftParameters:
        """Equal weights, unless they are held."""
        is_held = Unknowns.MU not in self._unknowns
        return self.inner_of(self._model if is_held else with_drift(self._model, self._drift))

    def shared_guess(self, branching: float | None) -> Values:
        """The calendar effects that the totals of each step show, as they scale the whole rate."""
        return {} if branching is None else dict(self._calendar_effects)

    @functools.cached_property
    def _calendar_effects(self) -> Values:
        data, given = self._partition.data, self._model.baseline.covariates
        waves = {k: v[0, data.scored] for k, v in data.design.columns.items() if k not in given}
        if not waves:
            return {}
        totals = data.counts.values.sum(0)[data.scored]
        effects = calendar_effects(np.column_stack(list(waves.values())), totals)[0]
        return {f"baseline.{name}": value for name, value in zip(waves, effects, strict=True)}

    def applied(self, model: RoadHawkes, inner: DriftParameters) -> RoadHawkes:
        if Unknowns.KAPPA in self._unknowns:
            model = with_cell_kappa(model, inner.log_kappa, self._partition)
        return with_drift(model, with_fields(self._drift, weights=inner.weights))

    def summary(self, model: RoadHawkes, inner: DriftParameters) -> BackgroundSummary:
        data = self._partition.data
        mu, level = long_run_background(model, data.recorded)
        by_step = data.design.by_step().factor(model.baseline.coefficients, data.counts.n_steps)
        gain = excitation_gain(by_step[0], np.asarray(model.lags))
        levels = levels_of(inner.shares[:-1])
        growth = sum(weight for _, weight in levels) + float(inner.shares[-1])
        drift = DriftSummary(float(inner.drifted) / data.n_events, level, growth)
        return BackgroundSummary(mu, float(inner.events), self._fitted, gain, drift, levels)
