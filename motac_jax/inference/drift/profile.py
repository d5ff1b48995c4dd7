"""A drifting background in a fit: its weights are solved inside the objective, as μ would be."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.cross import alpha_of, drift_of, with_drift
from motac_jax.hawkes.drift.gains import pooled_gains
from motac_jax.hawkes.drift.maps import before_gain, rate_of_each
from motac_jax.hawkes.drift.sums import (
    BLOCK_STEPS,
    Discounting,
    PastFactor,
    excitation_gain,
)
from motac_jax.hawkes.drift.terms import Drift, term_table, terms_among
from motac_jax.hawkes.forecast.origin import long_run_background
from motac_jax.hawkes.model import RoadHawkes, factor_varies
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.families import distribution_of, is_poisson
from motac_jax.inference.drift.balance import Balance, keeps_rising, levels_of
from motac_jax.inference.drift.cycles import local_cycle, period_of
from motac_jax.inference.drift.path import DriftPath, Surroundings, drift_path, over_devices
from motac_jax.inference.drift.weights import (
    Maps,
    WeightedTerms,
    WeightPrior,
    at_events,
    best_weights,
)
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
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.scoring import scoring_of
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.probability.shrinkage import calendar_effects, gamma_prior
from motac_jax.support.arrays import Array, with_fields, without_gradient
from motac_jax.support.errors import InputError
from motac_jax.support.padding import padded
from motac_jax.support.products import scaled_rows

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


class DriftProfile(Profile):
    """Maximises the posterior over drift's weights and each cell's κ, given the other parameters.

    Attributes:
        drift: Gives the prior.
        design: The covariates that vary by step alone.
        recorded: `(steps,)`, 1 for a step that drift learns from.
        discounting: The weights of the discounted sums over those steps.
        fitted: 1 for a scored step after the warm-up. The objective is the likelihood of these.
        unknowns: Whether the weights, in the place of μ, and κ are solved for.
        cells_alike: Whether no covariate or exposure differs by cell.
        around: If one differs by both cell and step, how to average it over neighbourhoods.
        balance: What keeps the forecast of a level record from compounding.
    """

    drift: Drift
    design: Design
    recorded: Array
    discounting: Discounting
    fitted: Array
    unknowns: Unknowns = eqx.field(static=True)
    cells_alike: bool = eqx.field(static=True)
    around: Surroundings | None
    balance: Balance

    def __call__(
        self,
        path: DriftPath,
        terms: Terms,
        shared: Shared,
        inner: DriftParameters,
        mesh: DeviceMesh,
    ) -> Profiled:
        weighted, totals = self._weighted_terms(path, terms, shared, mesh)
        sizes = self.balance.sizes(totals, path, terms, shared, mesh)
        weight_prior = WeightPrior(sizes, self.balance.stiffness)
        prior = KappaPrior(scoring_of(distribution_of(shared.family)), shared.family.cell_log_sd)
        own = with_fields(inner, log_kappa=mesh.own(inner.log_kappa), alpha_factor=jnp.ones(()))
        own = self._best(*without_gradient((weighted, own, prior, weight_prior)), mesh)

        weighted = weighted.with_excitation_times(own.alpha_factor)
        rates = weighted.rates(own.weights)
        logs = weighted.log_likelihood(rates, prior.scoring_at(own.log_kappa))
        penalty = prior.kappa_penalty(own.log_kappa, path.live).sum()
        value, penalty = mesh.total((logs @ self.fitted, penalty))
        warm_up = logs @ (terms.scored - self.fitted)
        sums = warm_up, *_background_events(weighted, rates.everywhere, own.weights, terms.scored)
        warm_up, events, drifted = mesh.total(without_gradient(sums))
        means = distribution_of(shared.family).mean(without_gradient(rates.everywhere))
        by_step = mesh.total(StepSums(means.sum(1), (means**2).sum(1)))
        every = jnp.append(own.weights, own.alpha_factor)
        found = DriftParameters(
            own.weights,
            mesh.gather(own.log_kappa),
            own.newton_gain,
            events,
            drifted,
            0 * own.fits_alpha_factor,
            own.alpha_factor,
            *without_gradient((every * sizes, by_step)),
        )
        # The warm-up is reported in the likelihood, and cancelled in what is minimised.
        return Profiled(value + warm_up, penalty + weight_prior(every) + warm_up, found)

    def is_summed(self, path: DriftPath) -> bool:
        """Whether, but for the events, only sums over the cells are needed."""
        return self.cells_alike and not path.is_dense

    def _weighted_terms(
        self, path: DriftPath, terms: Terms, shared: Shared, mesh: DeviceMesh
    ) -> tuple[WeightedTerms, Array]:
        """The terms, and the total of each map at rest, for the balance."""
        by_step = self.design.factor(shared.baseline.coefficients, len(self.recorded))[0]
        gain = excitation_gain(by_step, terms.lags) * self.recorded
        # A factor that is constant in time cancels from every gain.
        varies = self.around is not None
        moving = by_step[:, None] * (terms.cell_factor.T if varies else 1)
        constant = 1.0 if varies or self.cells_alike else terms.cell_factor.T
        past, total = PastFactor.over(moving, self.discounting)[0], over_devices(path.live, mesh)
        excited = path.excitation(terms, gain, self.drift, summed=self.is_summed(path))
        pooled = mesh.total((excited.unexcited.sum(1, keepdims=True), path.live.sum()))
        exposure = past.sums[-1] * constant
        each = rate_of_each(self.drift, *pooled, exposure, moving * constant, total)
        each = before_gain(each, gains := past.gains(moving))
        known_there, known = path.at_events, path.everywhere
        if self.around is not None:
            averages = functools.partial(self.around.averages, self.drift, mesh)
            gains, by_map = pooled_gains(self.drift, past, moving, known[:, 0], averages, total)
            known_there *= at_events(by_map, path.events)
            known *= by_map.swapaxes(0, 1)

        own_there = scaled_rows(at_events(each, path.events), excited.unexcited_at_events)
        own, excitation = excited.unexcited * each, excited.everywhere
        if not path.is_dense:
            own, excitation = (x.sum(1, keepdims=True) for x in (own, excitation))
        last = self.balance.last_steps
        usual = exposure[last] / jnp.maximum(past.steps[-1][last], 1) + 1e-15
        at_rest = rate_of_each(self.drift, pooled[0][last], pooled[1], exposure[last], usual, total)
        totals = jnp.append(known[last].sum((0, 2)), (excited.unexcited[last] * at_rest).sum())
        there, seen = Maps(known_there, own_there, excited.at_events), path.tiles.seen
        if (spurious := path.tiles.spurious) is not None:  # like excitation, it has no weight
            excitation += spurious.T
            there = there._replace(excitation=there.excitation + at_events(spurious.T, path.events))
        if seen is not None and seen.dtype != bool:
            chance = at_events(seen.T, path.events)
            there = Maps(there.known * chance[None], *(x * chance for x in there[1:]))
        weighted = WeightedTerms(
            events=path.events,
            distinct_counts=(path.distinct, path.count_index),
            at_events=there,
            everywhere=Maps(known, own, excitation),
            levels=path.levels[..., None],
            gains=gains,
            live=path.live,
            seen=None if seen is None else seen.T,
        )
        return weighted, totals

    def _best(
        self,
        weighted: WeightedTerms,
        own: DriftParameters,
        prior: KappaPrior,
        weight_prior: WeightPrior,
        mesh: DeviceMesh,
    ) -> DriftParameters:
        def with_best_weights(own: DriftParameters) -> DriftParameters:
            if Unknowns.MU not in self.unknowns:
                return own
            weights, scoring = (
                jnp.append(own.weights, own.alpha_factor),
                prior.scoring_at(own.log_kappa),
            )
            weights, gain = best_weights(
                weighted, weights, weight_prior, own.fits_alpha_factor, scoring, self.fitted, mesh
            )
            return with_fields(
                own, weights=weights[:-1], alpha_factor=weights[-1], newton_gain=gain
            )

        def alternate(own: DriftParameters) -> tuple[DriftParameters, jax.Array]:
            own = with_best_weights(own)
            rates = weighted.with_excitation_times(own.alpha_factor).rates(own.weights)
            log_kappa, gains = kappa_step(
                lambda scoring: weighted.log_likelihood(rates, scoring) @ self.fitted,
                own.log_kappa,
                prior,
                weighted.live,
            )
            gain = jnp.maximum(mesh.gather(gains).max(), own.newton_gain)
            return with_fields(own, log_kappa=log_kappa, newton_gain=gain), gain

        return settle(alternate, own) if Unknowns.KAPPA in self.unknowns else with_best_weights(own)


def _background_events(
    weighted: WeightedTerms, rates: Array, weights: Array, scored: Array
) -> tuple[Array, Array]:
    """The expected background events, and how many of them drift accounts for, judged at events."""
    at_rest = weights @ np.eye(len(weights))[term_table(len(weights)).at_rest]
    now, rest = (weighted.background_at_events(each) for each in (weights, at_rest))
    y, excited = weighted.events.value, weighted.at_events.excitation
    shares = now / (now + excited) * jnp.abs(now - rest) / jnp.maximum(now, rest)
    background = rates - weighted.where_seen(weighted.everywhere.excitation)
    return background.sum(1) @ scored, jnp.where(y > 0, y * shares, 0).sum()


def concerns_mu(options: Options) -> str | None:
    """The option, if any, that is about a fitted μ for each cell, which drift does not have."""
    fixed = [options.fixed] if isinstance(options.fixed, str) else options.fixed
    given = {"mu_ridge": options.mu_ridge, "mu_laplacian": options.mu_laplacian}
    given["holding mu fixed"] = "mu" in fixed
    return next((name for name, value in given.items() if value), None)


class DriftingRates(BackgroundFit):
    """The set-up of a fit with drift: its gamma prior, its warm-up and its starting values."""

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
        seen = data.recorded.seen & recorded
        known = seen.any(0)
        self._fitted = fitted = data.scored & (np.cumsum(known) > int(WARM_UP * known.sum()))
        totals, exposure = (each.sum(1, where=recorded) for each in data.recorded.net())
        events, rate = gamma_prior(totals.clip(0), exposure.clip(1))
        if model.recording:  # each recorded event stands for several
            events /= model.recording.detection_probability.max(1).mean()
        drift = Drift(prior_events=events, prior_rate=rate, period=period_of(data.counts.axis))
        drift = drift.on(model.substrate)
        n_terms = len(terms_among(data.n_others).terms)
        self.n_parameters = n_terms * (Unknowns.MU in unknowns)
        self._drift = with_fields(
            drift,
            weights=np.full(n_terms, 1 / n_terms),
            local_cycle=local_cycle(drift, data.substrate, data.recorded.values, known),
        )
        self._recorded = padded(1.0 * recorded, steps)
        is_explosive = "alpha" in held and bool(np.any(alpha_of(model)))
        is_explosive = is_explosive and np.sum(model.branching_bound()) >= 1
        self.profile = DriftProfile(
            self._drift,
            partition.step_design,
            self._recorded,
            Discounting.of(self._recorded),
            padded(1.0 * fitted, steps),
            unknowns,
            all(len(table) == 1 for table in jax.tree.leaves(data.design)),
            Surroundings.of(partition) if factor_varies(model) else None,
            Balance.of(data, fitted, drift.period, is_free=is_explosive or keeps_rising(data)),
        )

    def prepare(self, path: TilePath) -> DriftPath:
        varies = self.profile.around is not None
        dense = varies or path.seen is not None or not is_poisson(self._model.family)
        return drift_path(self._partition, path, self._drift, self._recorded, dense=dense)

    def inner_of(self, model: RoadHawkes) -> DriftParameters:
        weights = np.maximum((drift_of(model) or self._drift).weights, 1e-9)
        found: tuple[Any, ...] = (
            *np.zeros(5),
            np.zeros(len(weights) + 1),
            StepSums(*np.zeros((2, len(self._recorded)))),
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
