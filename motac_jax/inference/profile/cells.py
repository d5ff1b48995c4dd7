"""The best μ and κ for each cell, given its excitation.

With the shared parameters held, each μ[j] is a one-dimensional problem. Solving those inside the
objective leaves the outer solver a handful of parameters, however large the grid.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.profile.priors import CellParameters, CellPrior, KappaPrior, Smoothing
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.observations import Observations
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.scoring import Scoring
from motac_jax.support.arrays import Array, with_fields, without_gradient

SETTLED = 1e-8
"""Newton stops after a step that gains less than this, in nats; what is left is its square."""

_MOST_STEPS = 100
_FEWEST_EVENTS = 1e-10  # μ stays this far above 0, in expected events, so that log λ is finite
_TINY = 1e-60


class Unknowns(enum.Flag):
    """What is solved for in each cell."""

    NONE = 0
    MU = 1
    KAPPA = 2


def log_kappa_by_slot(model: Any, partition: Partition) -> np.ndarray | None:
    """The model's `log κ`, if it has one per cell."""
    if model.family.cell_log_sd is None:
        return None
    return partition.by_slot(np.log(np.asarray(model.family.dispersion)))


def with_cell_kappa(model: RoadHawkes, log_kappa: Array, partition: Partition) -> RoadHawkes:
    """The model with a κ for each cell, from `log κ` in the order of slots."""
    kappa = np.exp(log_kappa[partition.slots])
    return with_fields(model, family=model.family.with_parameters({"dispersion": kappa}))


def best_cells(
    observations: Observations,
    cells: CellParameters,
    prior: CellPrior,
    unknowns: Unknowns,
    smoothing: Smoothing | None = None,
    mesh: DeviceMesh | None = None,
) -> CellParameters:
    """The parameters that maximise each cell's penalised likelihood, starting from `cells`.

    They carry no gradient: at a maximum, the objective does not change with them.
    """
    observations, cells, prior = without_gradient((observations, cells, prior))

    def with_best_mu(cells: CellParameters) -> CellParameters:
        if Unknowns.MU not in unknowns:
            return with_fields(cells, newton_gain=jnp.zeros_like(cells.mu))
        scoring = prior.scoring_at(cells.log_kappa)
        if smoothing is None or mesh is None:
            mu, gain = _separate_mu(observations, cells.mu, scoring, prior)
        else:
            mu, gain = _coupled_mu(observations, cells.mu, scoring, prior, smoothing, mesh)
        return with_fields(cells, mu=mu, newton_gain=gain)

    if Unknowns.KAPPA not in unknowns:
        return with_best_mu(cells)

    def alternate(cells: CellParameters) -> tuple[CellParameters, jax.Array]:
        cells = with_best_mu(cells)
        log_kappa, gain = kappa_step(
            lambda own: own.of_cells(observations, cells.mu),
            cells.log_kappa,
            prior,
            observations.live,
        )
        gain = jnp.maximum(gain, cells.newton_gain)
        cells = with_fields(cells, log_kappa=log_kappa, newton_gain=gain)
        return cells, gain if mesh is None else mesh.gather(gain)

    return settle(alternate, cells)


def settle(step: Callable[[Any], tuple[Any, jax.Array]], start: Any) -> Any:
    """Repeat `step`, which gives a new state and its gains, until no gain is left."""

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, gain = step(carry[0])
        return state, gain.max(), carry[2] + 1

    going = lambda carry: (carry[1] > SETTLED) & (carry[2] < _MOST_STEPS)  # noqa: E731
    return lax.while_loop(going, advance, (start, jnp.array(jnp.inf), 0))[0]


def _newton_terms(
    observations: Observations,
    mu: jax.Array,
    scoring: Scoring,
    prior: CellPrior,
    pull: Array = 0.0,
) -> tuple[jax.Array, jax.Array]:
    """The score for μ, which is `up - down`, and a curvature to divide it by.

    `up` is the part that raises μ, `Σ y · factor / λ` and any gamma prior's `shape / μ`, and `down`
    is the rest. The step is Newton's on `1/up - 1/down`, which is nearly linear in μ, and exactly
    so for a cell with no excitation. Newton's on the score itself would crawl away from μ = 0.
    """
    up, up_fall, *higher = observations.moments(mu, *range(1, 3 if prior.shape is None else 5))
    own, down_fall = scoring.cost(observations, mu)
    if prior.shape is not None:
        second, (third, fourth) = up_fall, higher
        rise, bend = 2 * mu * (second - mu * third), 2 * second - mu * (8 * third - 6 * mu * fourth)
        slope_of = jax.grad(lambda information: prior.laplace_correction(information).sum())
        slope, curve = jax.jvp(slope_of, (mu**2 * second,), (rise**2,))
        own += prior.shape / prior.mean - slope * rise
        down_fall += curve + slope * bend
        up, up_fall = up + prior.shape / (mu + _TINY), up_fall + prior.shape / (mu + _TINY) ** 2
    down = own + 2 * prior.ridge * mu + pull
    balance = (jnp.maximum(down, 0.1 * jnp.minimum(up, own)) + _TINY) / (up + _TINY)
    curvature = jnp.maximum(up_fall * balance - down_fall / balance, 1e-3 * up_fall * balance)
    curvature = jnp.where(up > 0, curvature, 1e-6 * observations.exposure**2) + 2 * prior.ridge
    return jnp.where(observations.live, up - down, 0), curvature + _TINY


def _floor(observations: Observations) -> jax.Array:
    return jnp.where(
        observations.live,
        _FEWEST_EVENTS / jnp.where(observations.exposure > 0, observations.exposure, 1),
        0,
    )


def _separate_mu(
    observations: Observations, mu: jax.Array, scoring: Scoring, prior: CellPrior
) -> tuple[jax.Array, jax.Array]:
    """Each cell's best μ by its own safeguarded Newton iteration, and the last step's gain."""
    floor = _floor(observations)

    def step(state: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
        mu, _, below, above = state
        score, curvature = _newton_terms(observations, mu, scoring, prior)
        # Only the Poisson likelihood is concave in μ, so keep a bracket to fall back on.
        below, above = jnp.where(score > 0, mu, below), jnp.where(score < 0, mu, above)
        new = jnp.maximum(mu + score / curvature, floor)
        gain = jnp.abs((new - mu) * score)
        inside = ((new > below) & (new < above)) | (gain <= SETTLED)
        new = jnp.where(inside, new, jnp.sqrt(jnp.maximum(below, floor) * above))
        return (new, gain, below, above), gain

    start = (jnp.maximum(mu, floor), floor, jnp.full_like(mu, -1), jnp.full_like(mu, jnp.inf))
    return settle(step, start)[:2]


def _coupled_mu(
    observations: Observations,
    mu: jax.Array,
    scoring: Scoring,
    prior: CellPrior,
    smoothing: Smoothing,
    mesh: DeviceMesh,
) -> tuple[jax.Array, jax.Array]:
    """The best μ under the Laplacian penalty, by projected Newton steps, and the last gain."""
    floor = mesh.gather(_floor(observations))

    def step(state: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array]:
        mu = state[0]
        pull = mesh.own(smoothing.gradient(mu))
        score, curvature = mesh.gather(
            _newton_terms(observations, mesh.own(mu), scoring, prior, pull)
        )
        move = smoothing.solve(curvature, score, (mu > floor) | (score > 0))
        new = jnp.maximum(mu + move, floor)
        gain = jnp.abs((new - mu) * score)
        return (new, gain), gain

    return mesh.own(settle(step, (jnp.maximum(mesh.gather(mu), floor), floor)))


def kappa_step(
    log_likelihood: Callable[[Scoring], Array], log_kappa: Array, prior: KappaPrior, live: Array
) -> tuple[jax.Array, jax.Array]:
    """One Newton step in each cell's `log κ`, and its gain, given the likelihood of all the κ."""

    def posterior(log_kappa: jax.Array) -> jax.Array:
        return (
            log_likelihood(prior.scoring_at(log_kappa)) - prior.kappa_penalty(log_kappa, live).sum()
        )

    log_kappa = jnp.asarray(log_kappa)
    score, bend = jax.jvp(jax.grad(posterior), (log_kappa,), (jnp.ones_like(log_kappa),))
    move = jnp.clip(score / jnp.maximum(-bend, 0.5 / prior.log_sd**2), -1, 1)
    # Alternating with the rates converges only linearly, so it is held to a stricter standard.
    return log_kappa + move, 1e4 * jnp.abs(move * score)
