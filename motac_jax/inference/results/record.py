"""All that is known of a finished fit, as plain values on the host."""

import copy
import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from motac_jax.hawkes.cross import alpha_of
from motac_jax.hawkes.drift.sums import lag_weight_ahead
from motac_jax.hawkes.model import RoadHawkes, intensity_of
from motac_jax.hawkes.parts.families import Family, NegativeBinomial, distribution_of
from motac_jax.hawkes.parts.kernels import host_weights
from motac_jax.hawkes.parts.part import named_leaves
from motac_jax.inference.momentum.learning import Learnt
from motac_jax.inference.options import Options
from motac_jax.inference.parameters.coordinates import Coordinates
from motac_jax.inference.parameters.shared import Values
from motac_jax.inference.problem import Problem
from motac_jax.inference.profile.background import BackgroundSummary, StepSums
from motac_jax.inference.profile.cells import Unknowns
from motac_jax.inference.profile.priors import gamma_shape
from motac_jax.inference.results import naming
from motac_jax.inference.results.rate_errors import rate_errors
from motac_jax.inference.results.step_totals import rates_of, shocked_scores, shocks_of, step_totals
from motac_jax.inference.results.uncertainty import Curvature, Estimate, curvature_at
from motac_jax.inference.search.optimum import SearchResult
from motac_jax.inference.solver.lbfgsb import Solution
from motac_jax.inference.solver.programs import run
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.planning import PathPlan
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.probability.shock_fit import StepTotals
from motac_jax.probability.shocks import acting
from motac_jax.support.arrays import in_float64, to_host, with_fields
from motac_jax.support.errors import MotacWarning
from motac_jax.support.padding import Room
from motac_jax.support.products import weighted_sums


@dataclass(frozen=True, eq=False)
class FitRecord:
    """What `FitResult` presents, and what a refit starts from.

    Attributes:
        model: The fitted model.
        background: The fitted background's long-run rates, expected events and drift.
        start: The model that the fit was given.
        data: What it was fitted to.
        options: The keywords of `fit`, less `devices` and `optimizer`, which cannot be pickled.
        room: The sizes that it was compiled for.
        about: The parameter values at which any undeclared scales were measured.
        addresses: The platform and number of each device that it ran on.
        plan: The algorithm that computed the likelihood during the search.
        coordinates: What was fitted.
        solution: Where the search ended, less the inner parameters, which are in `model`.
        unshrunk: Whether μ was fitted with no prior.
        totals: For a model with shocks, the one-step errors that they were estimated from.
        learnt: What the training of any momentum found.
        linear: If momentum acts, the record before it was added. The estimates are that one's.
        notes: What was chosen for the user, in words.
        cautions: What the readers of its forecasts should know too.
        log_likelihood: Complete, and without penalties.
        converged: Whether the exact model's gradient is near zero.
        branching_bound: `α · Σ g · max_j Σ_k W[j, k]`.
        n_parameters: How many numbers were fitted.
    """

    model: RoadHawkes
    background: BackgroundSummary
    start: RoadHawkes
    data: ScoredCounts
    options: Options
    room: Room
    about: Values
    addresses: tuple[tuple[str, int], ...]
    plan: PathPlan
    coordinates: Coordinates
    solution: Solution
    unshrunk: bool
    log_likelihood: float
    converged: bool
    branching_bound: float
    n_parameters: int
    totals: StepTotals | None = None
    learnt: Learnt | None = None
    linear: "FitRecord | None" = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, search: SearchResult) -> "FitRecord":
        """The record of a search."""
        (problem, plan, end, _), model = search, search.model
        problem.free_path()
        background = problem.background.summary(model, end.aux.inner)
        record = cls(
            model=with_fields(model, mu=background.mu),
            background=background,
            start=problem.model,
            data=problem.data,
            options=replace(problem.options, devices=None, optimizer=None),
            room=problem.partition.room,
            about=problem.about,
            addresses=problem.partition.mesh.addresses,
            plan=plan,
            coordinates=problem.coordinates,
            solution=end._replace(aux=None),
            unshrunk=Unknowns.MU in problem.unknowns and not problem.background.shrinks,
            log_likelihood=float(end.aux.log_likelihood) - problem.data.log_factorials,
            converged=search.converged,
            branching_bound=float(end.aux.bound),
            n_parameters=problem.n_parameters,
        )
        record = record if problem.data.gaps is None else record._with_gaps_filled()
        return record.with_shocks(problem.background.step_sums(end.aux.inner))

    @in_float64
    def with_family(self, family: Family) -> "FitRecord":
        """The record with its rates unchanged, and a count family that was fitted separately."""
        return self._with_parts(family.parameters(), family=family).with_shocks(None)

    def with_momentum(self, learnt: Learnt) -> "FitRecord":
        """The record with this momentum, and the dispersion that it leaves.

        The shocks stay. Errors of one step would understate them, as momentum keeps up with the
        record step by step, but fades within a forecast.
        """
        momentum, family = learnt.momentum, self.model.family
        if not momentum.weight:
            return replace(self, model=with_fields(self.model, momentum=momentum), learnt=learnt)
        is_held = not {"family", "dispersion"}.isdisjoint(self.options.fixed)
        if isinstance(family, NegativeBinomial) and not is_held:
            kappa = np.asarray(learnt.sharpening * family.dispersion)
            family = with_fields(family, dispersion=kappa)
        added = named_leaves(momentum.network)
        record = self._with_parts(added, momentum=momentum, family=family)
        return replace(record, learnt=learnt, linear=self)

    @in_float64
    def _with_parts(self, added: Values, **parts: Any) -> "FitRecord":
        """With parts that were fitted after the search, and which `added` these parameters."""
        model = with_fields(self.model, **parts)
        value = _log_likelihood(model, self.data, rates_of(model, self.data))
        n_parameters = self.n_parameters + sum(map(np.size, added.values()))
        return replace(self, model=model, log_likelihood=value, n_parameters=n_parameters)

    def with_shocks(self, sums: StepSums | None) -> "FitRecord":
        """With the model's shocks, if it has that part, estimated from its errors."""
        if self.model.shocks is None:
            return self
        totals = step_totals(self.model, self.data, self.background.fitted, sums)
        branching = self.shares["own_cell"] + self.shares["neighbours"]
        shocks = shocks_of(self.model, self.data, totals, self.background, branching)
        return replace(self, model=with_fields(self.model, shocks=shocks), totals=totals)

    def _with_gaps_filled(self) -> "FitRecord":
        """With the fitted model's expected counts in the gaps, and the likelihood with them."""
        recorded = self.data.recorded
        rates = np.asarray(intensity_of(self.model, recorded))
        counts = to_host(distribution_of(self.model.family, 2))
        data = replace(self.data, expected=recorded.histories(counts.mean(rates)))
        return replace(self, data=data, log_likelihood=_log_likelihood(self.model, data, rates))

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @functools.cached_property
    @in_float64
    def spectral_radius(self) -> float:
        """`α · Σ g · ρ(W)`. The model is stable exactly when this is below 1."""
        return self.model.spectral_radius()

    @functools.cached_property
    def fitted_scalars(self) -> dict[str, str]:
        """The full name of each scalar that was fitted, by short name."""
        return naming.Estimator(self.model, self.coordinates).fitted

    @functools.cached_property
    def estimates(self) -> dict[str, Estimate]:
        """Each scalar with its standard error and interval."""
        if self.linear is not None:
            found, now = self.linear.estimates, naming.scalar_values(self.model)
            if (kappa := found.get("dispersion")) is None:
                return found
            return found | {
                "dispersion": Estimate(*(x * now["dispersion"] / kappa.value for x in kappa))
            }
        curvature, models = self.uncertainty
        alphas = [model.alpha for model in models]
        return naming.Estimator(self.model, self.coordinates)(curvature, alphas)

    @functools.cached_property
    @in_float64
    def mu_standard_errors(self) -> np.ndarray:
        """Each μ's own uncertainty, and what it inherits from the shared parameters."""
        if self.linear is not None:
            return self.linear.mu_standard_errors
        shape = gamma_shape(self.coordinates.values(self.solution.x))
        if not (self.unshrunk or shape):
            return np.full(len(self.model.mu), np.nan)
        curvature, models = self.uncertainty
        inherited = curvature.standard_error([model.mu for model in models])
        return np.hypot(rate_errors(self.model, self.data, self.options, shape), inherited)

    @property
    def shares(self) -> dict[str, float]:
        """`expected`, as shares of its total."""
        return shares_of([self])

    @functools.cached_property
    def expected(self) -> dict[str, float]:
        """The expected events of the scored steps, by cause."""
        own, around = self.excited.sum(0).tolist()
        return {"background": self.background.events, "own_cell": own, "neighbours": around}

    @functools.cached_property
    @in_float64
    def excited(self) -> np.ndarray:
        """`(source types, 2)`: the expected excited events, from the own cell and from others."""
        model, data, substrate = self.model, self.data, self.data.substrate
        # An event's total lag weight on later scored steps, for each distinct mask of those.
        masks, mask_of = np.unique(data.detected, axis=0, return_inverse=True)
        mask_of = np.broadcast_to(mask_of.ravel(), substrate.n_cells)[substrate.receivers]
        ahead = [
            lag_weight_ahead(mask * self.background.gain, np.asarray(model.lags)) for mask in masks
        ]
        weights = host_weights(model.kernel, substrate.seconds)
        own, sums = substrate.sources == substrate.receivers, []
        for counts in data.histories:
            each = weights * weighted_sums(np.array(ahead), counts)[mask_of, substrate.sources]
            sums.append([each[own].sum(), each[~own].sum()])
        return np.reshape(alpha_of(model), (-1, 1)) * sums

    @functools.cached_property
    @in_float64
    def uncertainty(self) -> tuple[Curvature, list[RoadHawkes]]:
        """The curvature, and the best models at the optimum and just beside it.

        The problem is set up again for it, on the fit's devices if they are here.
        """
        if self.linear is not None:
            return self.linear.uncertainty
        options = replace(self.options, devices=DeviceMesh.find(self.addresses))
        given = self.data.counts, options, copy.deepcopy(self.room), self.data.expected, self.about
        search = Problem(self.start, *given), self.plan, self.solution, self.model
        curvature, models, sums = run(curvature_at(*search))
        if self.totals is not None and acting(self.model.shocks) is not None:
            pairs, fitted = zip(models[1:], sums, strict=True), self.background.fitted
            beside = [step_totals(model, self.data, fitted, own).expected for model, own in pairs]
            totals = np.array([self.totals.expected, *beside])
            curvature.add_noise(totals, shocked_scores(self.start, self.model, self.totals))
        if not curvature.is_finite:
            warnings.warn(
                "the gradient is not finite just beside the estimates, so their standard errors "
                "are given as infinite; if a part of your own has no derivative there, narrow "
                "its domain or hold its parameter with fixed=",
                MotacWarning,
                stacklevel=2,
            )
        return curvature, models


def _log_likelihood(model: RoadHawkes, data: ScoredCounts, rates: np.ndarray) -> float:
    counts, y = to_host(distribution_of(model.family, 2)), data.recorded
    return float(counts.log_prob(y.values, y.mean_record(rates)).sum(where=data.mask))


def shares_of(records: Sequence[FitRecord]) -> dict[str, float]:
    """The expected events of some fits together, by cause, as shares of their total."""
    expected = {name: sum(own.expected[name] for own in records) for name in records[0].expected}
    return {name: part / (sum(expected.values()) or 1) for name, part in expected.items()}
