"""The likelihood of a group of cells given their excitation, and the best μ and κ for each.

With the shared parameters held, each μ[j] is a one-dimensional problem. Solving those inside the
objective leaves the outer solver a handful of parameters, however large the grid.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from motac_jax.likelihood.devices import Team
from motac_jax.probability.distributions import log_rising_ratio
from motac_jax.support.arrays import Array, with_fields

SETTLED = 1e-8
"""Newton stops after a step that gains less than this, in nats; what is left is its square."""

_MOST_STEPS = 100
_FEWEST_EVENTS = 1e-10  # μ stays this far above 0, in expected events, so that log λ is finite
_TINY = 1e-60


class Cells(eqx.Module):
    """What is found for each cell.

    Attributes:
        mu: μ.
        log_kappa: `log κ`, when κ is per cell.
        unsettled: The gain of the last Newton step.
        volume: What integrating μ out under the gamma prior adds; see `Prior.volume`.
    """

    mu: Array
    log_kappa: Array | None
    unsettled: Array
    volume: Array


class Prior(eqx.Module):
    """What pulls on the cells' parameters.

    Attributes:
        shape: Of the gamma prior on μ, or `None` for no shrinkage.
        mean: Of the gamma prior on μ, for each cell.
        ridge: The weight of `Σ μ²`.
        kappa: The global κ, or `None` for Poisson.
        log_sd: The spread of each cell's `log κ` about the global one.
    """

    shape: Array | None
    mean: Array
    ridge: Array
    kappa: Array | None
    log_sd: Array

    def penalty(self, cells: Cells, live: Array) -> jax.Array:
        """Minus the log prior of each cell's `log μ` and `log κ`, up to a constant."""
        total = self.ridge * cells.mu**2
        if self.shape is not None:
            ratio = jnp.where(live, cells.mu / self.mean, 1)
            total += self.shape * (ratio - 1 - jnp.log(ratio))
        if cells.log_kappa is not None and self.kappa is not None:
            total += ((cells.log_kappa - jnp.log(self.kappa)) / self.log_sd) ** 2 / 2
        return jnp.where(live, total, 0)

    def volume(self, information: Array) -> jax.Array:
        """The log of the posterior's width over the prior's, given the data's curvature in `log μ`.

        Adding it turns the joint maximum into the marginal likelihood: exactly so for Poisson
        counts with no excitation, and otherwise as a Laplace approximation. Without it, shrinkage
        would credit the background with excited events, and the prior's shape could not be fitted.
        """

        def log_width(x: Array) -> jax.Array:  # log Γ(x) - x log x + x, by Stirling at x + 1
            z = 1 / (x + 1)
            return (x + 1) * jnp.log1p(1 / x) + jnp.log(z) / 2 + z / 12 - z**3 / 360 + z**5 / 2520

        return log_width(self.shape + information) - log_width(self.shape)


class Smoothing(eqx.Module):
    """The penalty `weight · Σ (μ[j] - μ[k])²` over adjacent pairs, each pair counted once.

    Attributes:
        weight: Its weight.
        adjacent: Each cell's adjacent cells, padded with the cell itself.
    """

    weight: Array
    adjacent: Array

    def gradient(self, mu: jax.Array) -> jax.Array:
        """`2 · weight · L μ`, for the graph Laplacian L."""
        return 2 * self.weight * (mu[:, None] - mu[self.adjacent]).sum(1)

    def penalty(self, mu: jax.Array) -> jax.Array:
        """`weight · μᵀ L μ`."""
        return mu @ self.gradient(mu) / 2

    def solve(self, curvature: jax.Array, slope: jax.Array, free: jax.Array) -> jax.Array:
        """The Newton step of the `free` cells, by conjugate gradients."""
        degree = (self.adjacent != jnp.arange(len(slope))[:, None]).sum(1)
        diagonal = curvature + 2 * self.weight * degree

        def hessian(v: jax.Array) -> jax.Array:
            return jnp.where(free, curvature * v + self.gradient(v * free), 0)

        return cg(hessian, slope * free, M=lambda v: v / diagonal, tol=1e-4, maxiter=1000)[0]


class CountTable(eqx.Module):
    """How often each count occurs, so that gamma functions are taken once per distinct count."""

    values: Array
    times: Array

    def log_rising(self, kappa: Array) -> jax.Array:
        """The NB2 terms that depend on the count and κ alone, summed over the last axis."""
        kappa = jnp.broadcast_to(jnp.asarray(kappa)[..., None], self.values.shape)
        return (self.times * log_rising_ratio(self.values, kappa)).sum(-1)


class Panel(eqx.Module):
    """Columns of observations with `λ = μ · factor + excitation`. Unscored entries are all zero.

    Either each column is a cell with all its steps, or, for Poisson, columns hold only the steps
    with events and `cell` says whose they are.

    Attributes:
        y: Counts, `(height, columns)`.
        excitation: `(height, columns)`.
        factor: Broadcastable to `(height, columns)`.
        exposure: Each cell's sum of `factor` over all scored steps.
        live: False for cells that are padding.
        cell: Each column's cell, ascending, or `None`.
        table: Each cell's counts, when κ is per cell.
    """

    y: Array
    excitation: Array
    factor: Array
    exposure: Array
    live: Array
    cell: Array | None = None
    table: CountTable | None = None

    def _rate(self, mu: jax.Array) -> jax.Array:
        return (mu if self.cell is None else mu[self.cell])[None, :] * self.factor + self.excitation

    def _per_cell(self, terms: jax.Array) -> jax.Array:
        if self.cell is None:
            return terms.sum(0)
        columns = sum(iter(terms))  # far quicker than a reduction, over so few rows
        return jax.ops.segment_sum(columns, self.cell, len(self.live), indices_are_sorted=True)

    def log_likelihood(self, cells: Cells, kappa: Array | None) -> jax.Array:
        """Less `Σ log y!`; for Poisson, less `Σ excitation`; for one κ, less `log_rising`."""
        rate = self._rate(cells.mu)
        if kappa is None:
            logs = self.y * jnp.log(rate + _is_zero(self.y))
            return self._per_cell(logs).sum() - cells.mu @ self.exposure
        if self.table is None or cells.log_kappa is None:
            return _negbin_columns(self.y, rate, jnp.full(rate.shape[1], kappa)).sum()
        kappa = jnp.exp(cells.log_kappa)
        return (_negbin_columns(self.y, rate, kappa) + self.table.log_rising(kappa)).sum()

    def moments(self, mu: jax.Array, *powers: int) -> list[jax.Array]:
        """`Σ y (factor / λ)^n` for each cell and each power n."""
        share = self.factor / (self._rate(mu) + _is_zero(self.y))
        return [self._per_cell(self.y * share**n) for n in powers]

    def cost(self, mu: jax.Array, kappa: Array | None) -> tuple[Array, Array]:
        """What the score for μ lacks of the first moment, and the rate at which that falls."""
        if kappa is None:
            return self.exposure, jnp.zeros_like(mu)
        share = self.factor / (kappa + self._rate(mu))
        weighted = (kappa + self.y) * share
        return self._per_cell(weighted), self._per_cell(weighted * share)


def _is_zero(y: jax.Array) -> jax.Array:
    """1 where a count is 0, to keep `y log λ` finite. Unlike `where`, it fuses into sums."""
    return jnp.maximum(1 - y, 0)


def _negbin_sums(y: jax.Array, rate: jax.Array, kappa: jax.Array) -> tuple[jax.Array, jax.Array]:
    ratio = rate * (1 / kappa)[None, :]
    logs = jnp.log1p(ratio).sum(0)
    return (y * jnp.log(rate / (1 + ratio) + _is_zero(y))).sum(0) - kappa * logs, logs


@jax.custom_jvp
def _negbin_columns(y: jax.Array, rate: jax.Array, kappa: jax.Array) -> jax.Array:
    """`Σ y log λ - (y + κ) log(1 + λ/κ)` by column. Its derivative by hand halves the passes."""
    return _negbin_sums(y, rate, kappa)[0]


@_negbin_columns.defjvp
def _negbin_columns_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Any:
    (y, rate, kappa), (_, by_rate, by_kappa) = primals, tangents
    value, logs = _negbin_sums(y, rate, kappa)
    down = (y + kappa[None, :]) / (rate + kappa[None, :])
    slope = y / (rate + _is_zero(y)) - down
    return value, (slope * by_rate).sum(0) + ((down * rate).sum(0) / kappa - logs) * by_kappa


def score_panel(
    panel: Panel, cells: Cells, prior: Prior, solve: dict[str, bool]
) -> tuple[jax.Array, Cells]:
    """The panel's log-likelihood plus the cells' volumes, with the cells that `solve` asks for."""
    if any(solve.values()):
        cells = best_cells(panel, cells, prior, None, None, **solve)
    value = panel.log_likelihood(cells, prior.kappa)
    if prior.shape is not None:
        volume = prior.volume(cells.mu**2 * panel.moments(cells.mu, 2)[0])
        value, cells = value + volume.sum(), with_fields(cells, volume=lax.stop_gradient(volume))
    return value, cells


def best_cells(
    panel: Panel,
    cells: Cells,
    prior: Prior,
    smoothing: Smoothing | None = None,
    team: Team | None = None,
    *,
    fit_mu: bool = True,
    fit_kappa: bool = True,
) -> Cells:
    """The parameters that maximise each cell's penalised likelihood, starting from `cells`.

    They carry no gradient: at a maximum, the objective does not change with them.
    """
    panel, cells, prior = lax.stop_gradient((panel, cells, prior))

    def with_best_mu(cells: Cells) -> Cells:
        if not fit_mu:
            return with_fields(cells, unsettled=jnp.zeros_like(cells.mu))
        kappa = prior.kappa if cells.log_kappa is None else jnp.exp(cells.log_kappa)[None, :]
        if smoothing is None or team is None:
            mu, gain = _separate_mu(panel, cells.mu, kappa, prior)
        else:
            mu, gain = _coupled_mu(panel, cells.mu, kappa, prior, smoothing, team)
        return with_fields(cells, mu=mu, unsettled=gain)

    if cells.log_kappa is None or not fit_kappa:
        return with_best_mu(cells)

    def alternate(cells: Cells) -> tuple[Cells, jax.Array]:
        cells = with_best_mu(cells)
        log_kappa, gain = _kappa_step(panel, cells, prior)
        # Alternation converges only linearly, so it is held to a stricter standard.
        gain = jnp.maximum(1e4 * gain, cells.unsettled)
        cells = with_fields(cells, log_kappa=log_kappa, unsettled=gain)
        return cells, gain if team is None else team.gather(gain)

    return _settle(alternate, cells)


def _settle(step: Callable[[Any], tuple[Any, jax.Array]], start: Any) -> Any:
    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, gain = step(carry[0])
        return state, gain.max(), carry[2] + 1

    going = lambda carry: (carry[1] > SETTLED) & (carry[2] < _MOST_STEPS)  # noqa: E731
    return lax.while_loop(going, advance, (start, jnp.array(jnp.inf), 0))[0]


def _newton_terms(
    panel: Panel, mu: jax.Array, kappa: Array | None, prior: Prior, pull: Array = 0.0
) -> tuple[jax.Array, jax.Array]:
    """The score for μ, which is `up - down`, and a curvature to divide it by.

    The step is Newton's on `1/up - 1/down`, which is nearly linear in μ, and exactly so for a
    cell with no excitation. Newton's on the score itself would crawl away from μ = 0.
    """
    up, up_fall, *higher = panel.moments(mu, *range(1, 3 if prior.shape is None else 5))
    own, down_fall = panel.cost(mu, kappa)
    if prior.shape is not None:
        second, (third, fourth) = up_fall, higher
        rise, bend = 2 * mu * (second - mu * third), 2 * second - mu * (8 * third - 6 * mu * fourth)
        slope_of = jax.grad(lambda information: prior.volume(information).sum())
        slope, curve = jax.jvp(slope_of, (mu**2 * second,), (rise**2,))
        own += prior.shape / prior.mean - slope * rise
        down_fall += curve + slope * bend
        up, up_fall = up + prior.shape / (mu + _TINY), up_fall + prior.shape / (mu + _TINY) ** 2
    down = own + 2 * prior.ridge * mu + pull
    balance = (jnp.maximum(down, 0.1 * jnp.minimum(up, own)) + _TINY) / (up + _TINY)
    curvature = jnp.maximum(up_fall * balance - down_fall / balance, 1e-3 * up_fall * balance)
    curvature = jnp.where(up > 0, curvature, 1e-6 * panel.exposure**2) + 2 * prior.ridge
    return jnp.where(panel.live, up - down, 0), curvature + _TINY


def _floor(panel: Panel) -> jax.Array:
    return jnp.where(
        panel.live, _FEWEST_EVENTS / jnp.where(panel.exposure > 0, panel.exposure, 1), 0
    )


def _separate_mu(
    panel: Panel, mu: jax.Array, kappa: Array | None, prior: Prior
) -> tuple[jax.Array, jax.Array]:
    floor = _floor(panel)

    def step(state: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
        mu, _, below, above = state
        score, curvature = _newton_terms(panel, mu, kappa, prior)
        # The NB2 likelihood is not concave in μ, so keep a bracket to fall back on.
        below, above = jnp.where(score > 0, mu, below), jnp.where(score < 0, mu, above)
        new = jnp.maximum(mu + score / curvature, floor)
        gain = jnp.abs((new - mu) * score)
        inside = ((new > below) & (new < above)) | (gain <= SETTLED)
        new = jnp.where(inside, new, jnp.sqrt(jnp.maximum(below, floor) * above))
        return (new, gain, below, above), gain

    start = (jnp.maximum(mu, floor), floor, jnp.full_like(mu, -1), jnp.full_like(mu, jnp.inf))
    return _settle(step, start)[:2]


def _coupled_mu(
    panel: Panel, mu: jax.Array, kappa: Array | None, prior: Prior, smoothing: Smoothing, team: Team
) -> tuple[jax.Array, jax.Array]:
    floor = team.gather(_floor(panel))

    def step(state: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array]:
        mu = state[0]
        pull = team.share(smoothing.gradient(mu))
        score, curvature = team.gather(_newton_terms(panel, team.share(mu), kappa, prior, pull))
        move = smoothing.solve(curvature, score, (mu > floor) | (score > 0))
        new = jnp.maximum(mu + move, floor)
        gain = jnp.abs((new - mu) * score)
        return (new, gain), gain

    return team.share(_settle(step, (jnp.maximum(team.gather(mu), floor), floor)))


def _kappa_step(panel: Panel, cells: Cells, prior: Prior) -> tuple[jax.Array, jax.Array]:
    def posterior(log_kappa: jax.Array) -> jax.Array:
        moved = with_fields(cells, log_kappa=log_kappa)
        return panel.log_likelihood(moved, prior.kappa) - prior.penalty(moved, panel.live).sum()

    log_kappa = jnp.asarray(cells.log_kappa)
    score, bend = jax.jvp(jax.grad(posterior), (log_kappa,), (jnp.ones_like(log_kappa),))
    move = jnp.clip(score / jnp.maximum(-bend, 0.5 / prior.log_sd**2), -1, 1)
    return log_kappa + move, jnp.abs(move * score)
