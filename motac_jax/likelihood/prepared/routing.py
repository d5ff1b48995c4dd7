"""Sending each value and derivative down the quickest path that is exact for it.

Which path that is depends on what is being differentiated, so the derivatives have rules of their
own. Those take the gradient whole, which also lets forward mode through the paths.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.likelihood.fast_path import FastPath, Terms
from motac_jax.likelihood.observations import Observations
from motac_jax.likelihood.prepared.guard import Shortcut
from motac_jax.likelihood.scoring import Scoring, scoring_of
from motac_jax.probability.distributions import Distribution, PoissonCounts
from motac_jax.support.arrays import Array, with_fields

Moving = tuple[bool, ...]
"""For each leaf of a `Point`, whether it is being differentiated."""


class Point(eqx.Module):
    """A model's parameters and background factors, with cells in the paths' padded order."""

    mu: Array
    alpha: Array
    kernel: Kernel
    g: Array
    step_factor: Array
    cell_factor: Array
    distribution: Distribution


class _Score(eqx.Module):
    """The log-likelihood at given rates and, at events alone, how much an error in them matters."""

    scoring: Scoring

    def __call__(self, found: Observations, own: tuple[Any, ...]) -> tuple[jax.Array, Any]:
        mu, by_slot = own
        value = eqx.combine(by_slot, self.scoring).of_cells(found, mu)
        if found.cell is None:
            return value, None
        ratio = lax.stop_gradient(found.y / jnp.where(found.y > 0, found.rate(mu), 1))
        return value, jnp.stack([ratio.sum(), ratio.max()])


class Paths(eqx.Module):
    """An exact path, and perhaps a quicker one.

    Attributes:
        scored: `(steps,)`, 1 or 0.
        is_complete: Whether each count's whole log-probability is taken at once, `-log y!`
            included, as float32 needs for large counts.
        name: That of the quickest path: "basis", "sparse" or "tiles".
    """

    exact: FastPath
    shortcut: Shortcut | None
    scored: Array
    is_complete: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def score(self, path: FastPath, point: Point) -> tuple[jax.Array, Any]:
        """The log-likelihood on one path, and on the basis path the sum and maximum of `y / λ`."""
        factors = point.step_factor, point.cell_factor
        terms = Terms.of(path, point.alpha, point.kernel, point.g, factors, self.scored)
        scoring = self.scoring(point.distribution)
        # What differs by slot goes to each chunk with its μ, and the rest to all of them.
        common = with_fields(scoring, distribution=scoring.distribution.rearranged(lambda _: None))
        by_slot = jax.tree.map(lambda x, shared: x if shared is None else None, scoring, common)
        return path.log_likelihood(terms, _Score(common), (point.mu, by_slot))

    def scoring(self, distribution: Distribution) -> Scoring:
        """How counts of this distribution are scored."""
        return Scoring(distribution) if self.is_complete else scoring_of(distribution)

    def route(self, point: Point, work: Callable[[FastPath], Any], lag_order: int) -> Any:
        """The exact value and `more`, where `work(path)` gives `((value, sensitivity), more)`.

        `lag_order` is how many times the lag weights may be differentiated.
        """

        def exactly() -> Any:
            (value, _), more = work(self.exact)
            return value, more

        shortcut, at = self.shortcut, (point.alpha, point.kernel, point.g)
        is_poisson = isinstance(point.distribution, PoissonCounts)
        if shortcut is None or not is_poisson or point.g.shape != shortcut.g.shape:
            return exactly()
        path = (
            shortcut.for_moving_lags(at if lag_order == 1 else None) if lag_order else shortcut.path
        )
        if path is None:
            return exactly()
        (value, sensitivity), more = work(path)
        return lax.cond(shortcut.holds(*at, value, sensitivity), lambda: (value, more), exactly)


@eqx.filter_custom_jvp
def log_likelihood(point: Point, paths: Paths) -> jax.Array:
    """The log-likelihood of all the cells, less the terms that do not depend on the rates."""
    return paths.route(point, lambda path: (paths.score(path, point), None), 0)[0]


@log_likelihood.def_jvp
def _first_order(primals: Any, tangents: Any) -> Any:
    changes = _by_leaf(primals[0], tangents[0])
    moving = tuple(change is not None for change in changes)
    value, slopes = _value_and_slopes(*primals, moving=moving)
    pairs = zip(slopes, changes, strict=True)
    return value, sum((jnp.sum(a * b) for a, b in pairs if b is not None), jnp.zeros_like(value))


@eqx.filter_custom_jvp
def _value_and_slopes(point: Point, paths: Paths, *, moving: Moving) -> Any:
    return _differentiate(point, paths, moving, 1)


@_value_and_slopes.def_jvp
def _second_order(primals: Any, tangents: Any, *, moving: Moving) -> Any:
    (point, paths), changes = primals, _by_leaf(primals[0], tangents[0])
    either = tuple(a or b is not None for a, b in zip(moving, changes, strict=True))
    leaves, structure = jax.tree.flatten(point)

    def slopes(changed: list[Any]) -> Any:
        value, found = _differentiate(_rebuilt(structure, leaves, changed), paths, either, 2)
        return value, _only(found, moving)

    start = _only(leaves, tuple(change is not None for change in changes))
    return jax.jvp(slopes, (start,), (changes,))


def _differentiate(point: Point, paths: Paths, moving: Moving, order: int) -> Any:
    """The value, and its slope along each leaf that is moving, for a derivative of this order."""
    leaves, structure = jax.tree.flatten(point)

    def work(path: FastPath) -> Any:
        def score(changed: list[Any]) -> Any:
            return paths.score(path, _rebuilt(structure, leaves, changed))

        return jax.value_and_grad(score, has_aux=True)(_only(leaves, moving))

    return paths.route(point, work, order * jax.tree.unflatten(structure, moving).g)


def _by_leaf(point: Point, tangent: Any) -> list[Any]:
    structure: Any = jax.tree.structure(point)
    return structure.flatten_up_to(tangent)


def _only(leaves: list[Any], wanted: Moving) -> list[Any]:
    return [leaf if keep else None for leaf, keep in zip(leaves, wanted, strict=True)]


def _rebuilt(structure: Any, leaves: list[Any], changed: list[Any]) -> Point:
    pairs = zip(leaves, changed, strict=True)
    return jax.tree.unflatten(structure, [old if new is None else new for old, new in pairs])
