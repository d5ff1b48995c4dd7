"""From a model, counts and options to an objective, and from its solution back to a model."""

import functools
import warnings
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from scipy import sparse, special

from motac_jax.data.counts import Counts
from motac_jax.hawkes import kernels, lags
from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.domains import Domain
from motac_jax.hawkes.families import NegativeBinomial
from motac_jax.hawkes.layout import reach_of
from motac_jax.hawkes.model import RoadHawkes, scored_steps
from motac_jax.inference.cells import Cells, Smoothing
from motac_jax.inference.objective import Objective, Point, Search
from motac_jax.inference.options import Options
from motac_jax.inference.parameters import Coordinates, Shared, matching, named_leaves
from motac_jax.inference.solver import Memory
from motac_jax.inference.surroundings import SCALES, decays, surroundings
from motac_jax.likelihood.devices import Team
from motac_jax.likelihood.partition import Shares, count_table, take_rows
from motac_jax.probability.shrinkage import gamma_prior
from motac_jax.support.arrays import with_fields
from motac_jax.support.errors import DataWarning

SMALL_BRANCHING = 0.05
LARGEST_BOUND = 0.999
"""Where `stability_mode="reject"` stops the branching bound."""

LARGEST_DISPERSION = 1e8

# Gradients are judged per √events, which makes them roughly a distance in standard errors.
_CONVERGED = 1e-3
_AIM = 1e-5
_UNSETTLED_NATS = 1e-4
_MANY_PARAMETERS = 12
_ADAM = optax.adam(0.05)
_ADAM_STEPS = 40
_BARRIER_PER_EVENT = 100.0


class Problem:
    """One fit, set up on the host. `room` is a number of steps to compile for, if more than now."""

    def __init__(self, model: RoadHawkes, counts: Counts, options: Options, room: int = 0) -> None:
        self.counts, self.options = counts, options
        baseline, offset = model.baseline._dated(counts.axis)
        self.model = _in_float64(with_fields(model, baseline=baseline))
        self.scored = scored_steps(counts.mask, options.burn_in)
        self.design = baseline._design(offset, offset + counts.n_steps)
        scored = np.pad(self.scored, (0, max(room - counts.n_steps, 0)))
        by_step, by_cell = _split_design(self.design, counts.n_cells, len(scored))
        team = Team.of(options.devices)
        self.shares = Shares(model.substrate, counts.values, scored, by_cell, team)
        self.totals = self.shares.scored_counts.sum(1, dtype=np.int64)
        self.n_events = max(int(self.totals.sum()), 1)
        self.per_cell_kappa = isinstance(model.family, NegativeBinomial) and model.family.per_cell

        self.start, fitted = self._parameters()
        self.coordinates = Coordinates(self.start, fitted)
        self.table = count_table(self.shares.scored_counts)
        mode, global_kappa = options.stability_mode, self.start.dispersion is not None
        by_bound = mode in ("penalty", "reject")
        barrier = mode == "penalty" or (mode == "reject" and "alpha" not in fitted)
        calendar = [name for name in self.design.columns if name not in baseline.covariates]
        self.objective = Objective(
            coordinates=self.coordinates,
            design=by_step,
            scored=scored.astype(float),
            table=self.table if global_kappa and not self.per_cell_kappa else None,
            surroundings=self._surroundings() if self.shrinks else None,
            ridge=np.array(float(options.mu_ridge)),
            smoothing=self._smoothing() if options.mu_laplacian else None,
            log_sd=np.array(getattr(model.family, "log_sd", 1.0)),
            barrier=np.array(barrier * _BARRIER_PER_EVENT * self.n_events),
            by_bound=np.array(by_bound),
            shrunk_effects=tuple(calendar) if self.shrinks else (),
            fit_mu=self.fit_mu,
            team=team,
        )

    @functools.cached_property
    def held(self) -> set[str]:
        """The names of the parameters that stay as given."""
        names = list(self._leaves())
        settings = {name for name, d in self._declared().items() if d.setting}
        held = settings - matching(self.options.free, names, "free")
        held |= matching(self.options.fixed, ["mu", *names], "fixed")
        if isinstance(self.model.lags, lags.FixedLags):
            held |= {"lags.values"}
        if isinstance(self.model.kernel, kernels.TabulatedKernel):
            held |= {"kernel.seconds", "kernel.weights"}
        if "alpha" in held and self.model.alpha == 0:
            held |= matching(["kernel", "lags"], names, "fixed")
        return held

    @property
    def fit_mu(self) -> bool:
        """Whether μ is fitted."""
        return "mu" not in self.held

    @functools.cached_property
    def exposure(self) -> np.ndarray:
        """Each cell's sum over scored steps of its exposure, covariates aside."""
        return sum_over_steps(self.design.exposure, self.scored, self.counts.n_cells)

    @property
    def shrinks(self) -> bool:
        """Whether μ has the gamma prior."""
        return bool(self.options.shrink_mu and self.fit_mu and self.exposure.any())

    @property
    def log_factorials(self) -> float:
        """`Σ log y!` over the scored steps."""
        return float(self.table.times @ special.gammaln(self.table.values + 1))

    @property
    def has_many_parameters(self) -> bool:
        """Whether the kernel is a network, or as large as one."""
        return sum(name.startswith("kernel") for name in self.coordinates.names) >= _MANY_PARAMETERS

    @property
    def tolerance(self) -> float:
        """The largest projected gradient of a converged fit."""
        return _CONVERGED * np.sqrt(self.n_events)

    def is_settled(self, error: float, unsettled: float, n_events: float | None = None) -> bool:
        """Whether a projected gradient and the cells' last gain are those of an optimum."""
        tolerance = self.tolerance if n_events is None else _CONVERGED * np.sqrt(max(n_events, 1))
        return bool(error <= tolerance and unsettled <= _UNSETTLED_NATS)

    @property
    def first_stage(self) -> tuple[optax.GradientTransformation | None, int]:
        """The optax optimiser to run before L-BFGS-B, if any, and its number of steps."""
        optimizer, steps = self.options.optimizer, self.options.optimizer_steps
        if optimizer is None and (steps or self.has_many_parameters):
            optimizer = _ADAM
        steps = _ADAM_STEPS if steps is None else steps
        return optimizer if steps and self.coordinates.layout else None, steps

    def search(
        self, scale: Any = 1.0, *, max_iterations: int | None = None, memory: Memory | None = None
    ) -> Search:
        """The solver's settings. It aims well inside the tolerance, where that is cheap."""
        narrow = self.options.precision == "float32"
        aim = 1e-4 if narrow else _AIM
        if self.has_many_parameters or memory is not None:
            aim = 0.5 * _CONVERGED
        return Search(
            tol=np.array(aim * np.sqrt(self.n_events)),
            max_iterations=np.array(
                self.options.max_iterations if max_iterations is None else max_iterations
            ),
            scale=np.broadcast_to(scale, self.coordinates.unit.shape).astype(float),
            noise=np.array(1e-7 if narrow else 1e-13),
            memory=memory or Memory.blank(len(self.coordinates.unit)),
        )

    def cells(self, mu: np.ndarray) -> Cells:
        """`mu`, and the model's κ per cell, in the order of slots."""
        order = self.shares.cells.ravel()
        log_kappa = None
        if self.per_cell_kappa:
            log_kappa = take_rows(np.log(self.model.family.dispersion), order)  # type: ignore[arg-type]
        return Cells(take_rows(mu, order), log_kappa, *np.zeros((2, len(order))))

    def model_at(self, x: np.ndarray, point: Point) -> RoadHawkes:
        """The model at coordinates `x`, where the objective found `point`."""
        shared, model, slots = self.coordinates.decode(x), self.model, self.shares.slots
        family = model.family
        if shared.dispersion is not None and "dispersion" not in self.held:
            log_kappa = point.cells.log_kappa
            kappa = 1 / shared.dispersion if log_kappa is None else np.exp(log_kappa[slots])
            family = with_fields(family, dispersion=np.asarray(kappa))
        return with_fields(
            model,
            mu=point.cells.mu[slots],
            alpha=np.asarray(point.alpha),
            kernel=shared.kernel,
            lags=shared.lags,
            family=family,
            baseline=with_fields(model.baseline, coefficients=shared.baseline),
        )

    def _shared(self) -> Shared:
        model, kappa = self.model, self.model.family.dispersion
        inverse = None
        if kappa is not None:
            inverse = np.asarray(np.exp(-np.log(kappa).mean()) if kappa.ndim else 1 / kappa)
        return Shared(
            model.alpha, model.kernel, model.lags, model.baseline.coefficients, inverse, {}
        )

    def _leaves(self) -> dict[str, np.ndarray]:
        return named_leaves(self._shared())

    def _declared(self) -> dict[str, Domain]:
        reach = reach_of(self.model.substrate)
        parts = {"kernel": self.model.kernel, "lags": self.model.lags}
        return {
            f"{prefix}.{name}": domain
            for prefix, part in parts.items()
            if hasattr(part, "_domains")
            for name, domain in part._domains(reach).items()
        }

    def _parameters(self) -> tuple[Shared, dict[str, Domain | float]]:
        """The model's shared parameters, and the domain or scale of each one that is fitted."""
        branching = Domain(SMALL_BRANCHING, high=1e3)
        if self.options.stability_mode == "reject":
            branching = replace(branching, high=LARGEST_BOUND)
        domains: dict[str, Domain | float] = {
            "alpha": branching,
            "dispersion": Domain(0.1, low=1 / LARGEST_DISPERSION, high=1e4),
            **self._declared(),
            **{f"baseline.{k}": _unit(k, v, self.scored) for k, v in self.design.columns.items()},
        }
        fitted: dict[str, Domain | float] = {}
        for name, leaf in self._leaves().items():
            if name not in self.held:
                # All that is known of the scale of a user's own scalar is its size.
                fitted[name] = domains.get(
                    name, abs(leaf.item()) / 2 or 1 if leaf.size == 1 else 1.0
                )
        shared = self._shared()
        if self.shrinks:
            typical, exposed = self.n_events / self.counts.n_cells, self.exposure > 0
            shape = gamma_prior(self.totals[exposed], self.exposure[exposed])[0]
            fitted["prior.events"] = Domain(0.05 * typical, low=0.5 / self.counts.n_cells)
            fitted["prior.spread"] = Domain(1 / (1 + typical), low=1e-4, high=100)
            fitted["prior.slopes"] = 1.0
            prior = {"events": np.array(typical), "spread": np.array(1 / shape)}
            prior["slopes"] = np.zeros(SCALES)
            shared = with_fields(shared, prior=prior)
        return shared, fitted

    def _surroundings(self) -> np.ndarray:
        times = self.model.substrate.travel_times()

        def matrix(beta: float) -> sparse.csr_array:
            return sparse.csr_array((np.exp(-beta * times.data), times.indices, times.indptr))

        betas = decays(reach_of(self.model.substrate))
        found = surroundings(matrix, betas, self.totals, self.exposure)
        return take_rows(found, self.shares.cells.ravel())

    def _smoothing(self) -> Smoothing:
        links, slots = self.model.substrate.adjacency(), self.shares.slots
        degree = np.diff(links.indptr)
        own = np.arange(self.shares.cells.size, dtype=np.int32)
        adjacent = np.repeat(own[:, None], max(degree.max(), 1), axis=1)
        position = np.arange(links.nnz) - np.repeat(links.indptr[:-1], degree)
        adjacent[np.repeat(slots, degree), position] = slots[links.indices]
        return Smoothing(np.array(float(self.options.mu_laplacian)), adjacent)


def sum_over_steps(table: Any, scored: np.ndarray, n_cells: int) -> np.ndarray:
    """Each cell's sum over the scored steps of a table that broadcasts to `(cells, steps)`."""
    table = np.asarray(table)
    sums = table[:, 0] * scored.sum() if table.shape[1] == 1 else table @ scored
    return np.broadcast_to(sums, (n_cells,))


def _in_float64(model: RoadHawkes) -> RoadHawkes:
    widen = lambda x: np.array(x, np.float64) if eqx.is_inexact_array(x) else x  # noqa: E731
    return jax.tree.map(widen, model)


def _unit(name: str, column: np.ndarray, scored: np.ndarray) -> float:
    """The size of a coefficient that has a large effect."""
    column = column[:, scored] if column.shape[1] > 1 else column
    mean, spread = abs(column.mean()), column.std()
    if spread <= 1e-12 * mean:
        return 1 / (mean or 1)
    if mean > 100 * spread:
        warnings.warn(
            f"{name!r} has mean {mean:.4g} and spread {spread:.3g}, so exp(γx) may overflow; "
            "subtract its mean",
            DataWarning,
            stacklevel=2,
        )
    return 0.5 / spread


def _split_design(design: Design, n_cells: int, steps: int) -> tuple[Design, Design]:
    """The parts that vary by step alone and by cell, each lengthened to `steps`."""

    def lengthened(table: np.ndarray) -> np.ndarray:
        if table.shape[1] in (1, steps):
            return table
        return np.pad(table, ((0, 0), (0, steps - table.shape[1])), "edge")

    design = jax.tree.map(lengthened, design)
    by_step = {name: column for name, column in design.columns.items() if len(column) == 1}
    by_cell = {name: column for name, column in design.columns.items() if len(column) > 1}
    if len(design.exposure) == 1:
        return Design(by_step, design.exposure), Design(by_cell, np.ones((n_cells, 1)))
    return Design(by_step, np.ones((1, 1))), Design(by_cell, design.exposure)
