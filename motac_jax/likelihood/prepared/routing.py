"""Sending each value and derivative down the quickest path that is exact for it.

Which path that is depends on what is being differentiated, so the derivatives have rules of their
own. Those take the gradient whole, which also lets forward mode through the paths.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

Moving = tuple[bool, ...]
"""For each leaf of a point, whether it is being differentiated."""


Scorer = Callable[[Any], tuple[jax.Array, Any]]
"""From a point to its log-likelihood on one path, and anything that tells how exact that is."""


class Router(eqx.Module):
    """Counts, arranged for one or more paths. A point is a pytree of the parameters they need."""

    @abc.abstractmethod
    def route(self, point: Any, work: Callable[[Scorer], Any], orders: Any) -> Any:
        """The exact value and `more`, where `work(scorer)` gives `((value, exactness), more)`.

        `orders` is like `point`, with how many times each leaf may be differentiated.
        """


@eqx.filter_custom_jvp
def log_likelihood(point: Any, paths: Router) -> jax.Array:
    """The log-likelihood of all the cells, less the terms that do not depend on the rates."""
    orders = jax.tree.map(lambda _: 0, point)
    return paths.route(point, lambda score: (score(point), None), orders)[0]


@log_likelihood.def_jvp
def _first_order(primals: Any, tangents: Any) -> Any:
    changes = _by_leaf(primals[0], tangents[0])
    moving = tuple(change is not None for change in changes)
    value, slopes = _value_and_slopes(*primals, moving=moving)
    pairs = zip(slopes, changes, strict=True)
    return value, sum((jnp.sum(a * b) for a, b in pairs if b is not None), jnp.zeros_like(value))


@eqx.filter_custom_jvp
def _value_and_slopes(point: Any, paths: Router, *, moving: Moving) -> Any:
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


def _differentiate(point: Any, paths: Router, moving: Moving, order: int) -> Any:
    """The value, and its slope along each leaf that is moving, for a derivative of this order."""
    leaves, structure = jax.tree.flatten(point)

    def work(score: Scorer) -> Any:
        def at(changed: list[Any]) -> Any:
            return score(_rebuilt(structure, leaves, changed))

        return jax.value_and_grad(at, has_aux=True)(_only(leaves, moving))

    return paths.route(point, work, jax.tree.unflatten(structure, [order * x for x in moving]))


def _by_leaf(point: Any, tangent: Any) -> list[Any]:
    structure: Any = jax.tree.structure(point)
    return structure.flatten_up_to(tangent)


def _only(leaves: list[Any], wanted: Moving) -> list[Any]:
    return [leaf if keep else None for leaf, keep in zip(leaves, wanted, strict=True)]


def _rebuilt(structure: Any, leaves: list[Any], changed: list[Any]) -> Any:
    pairs = zip(leaves, changed, strict=True)
    return jax.tree.unflatten(structure, [old if new is None else new for old, new in pairs])
