"""Training momentum's network with optax: once for each fold of time, and once on all of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.inference.momentum.sample import SIZE, Rows, gain
from motac_jax.support.arrays import Array, compiled, to_host, with_fields
from motac_jax.support.padding import padded

FOLDS = 4

_STAGES = (25, 50, 100, 200, 400, 800, 1600)  # the steps after which the folds are scored
_PATIENCE = 2  # stages with no gain
_BATCH = 512
_LEARNING_RATE, _WEIGHT_DECAY = 4e-3, 0.3
_AVERAGING = 0.03  # the share of each step's weights in their running average
_LEAST_SPREAD = 0.01


class Trained(NamedTuple):
    """The momenta of the stage that did best on the held-out rows.

    Attributes:
        folds: For each fold, the one that did not see it.
        whole: The one that saw every row.
        held_out: Each row's log factor, from the momentum that did not see it.
    """

    folds: list[Momentum]
    whole: Momentum
    held_out: np.ndarray


def fold_of(segment: Array) -> Array:
    """The folds take turns, each round in a new order, so that none gets all of one season."""
    return (segment + segment // FOLDS) % FOLDS


def train(momentum: Momentum, rows: Rows, weights: np.ndarray) -> Trained:
    """From `momentum` on, raise the rows' weighted `gain` until held-out rows no longer gain."""
    best, most, waited = None, -np.inf, 0
    for trained in _stages(momentum, rows, weights):
        score = weights @ gain(rows.counts, rows.means, trained.held_out)
        waited += 1
        if best is None or score > most:
            best, most, waited = trained, score, 0
        if waited == _PATIENCE:
            break
    assert best is not None
    return best


def _stages(momentum: Momentum, rows: Rows, weights: np.ndarray) -> Iterator[Trained]:
    """A batch draws rows by their size, and each is then scaled to a size of 1."""
    size, n = rows.means + rows.counts, len(weights)
    chances = weights * size / (weights @ size)
    centre = chances @ rows.features
    spread = np.sqrt(chances @ (rows.features - centre) ** 2) + _LEAST_SPREAD
    start = with_fields(momentum, centre=centre, spread=spread)
    scaled = rows._replace(means=rows.means / size, counts=rows.counts / size)
    table = jax.device_put(Rows(*(padded(column, SIZE) for column in scaled)))
    rng, done = np.random.default_rng(0), 0
    arrays, rest = eqx.partition(start.network, eqx.is_inexact_array)
    state = _each_fold((arrays, _optimizer().init(arrays), arrays))
    for steps in _STAGES:
        batches = rng.choice(n, ((steps - done) // _STAGES[0], _STAGES[0], _BATCH), p=chances)
        for each in batches:
            state = _descend(start, state, table, each)
        done, averages = steps, to_host(state[2])
        networks = (
            jax.tree.map(lambda x, k=k: x[k, ...].astype(float), averages) for k in range(FOLDS + 1)
        )
        *folds, whole = (with_fields(start, network=eqx.combine(own, rest)) for own in networks)
        logs = np.array([_log_factor(own, table.features) for own in folds])
        yield Trained(folds, whole, logs[fold_of(rows.segments), np.arange(n)].astype(float))


def _optimizer() -> Any:
    import optax  # which few fits need

    return optax.adamw(_LEARNING_RATE, weight_decay=_WEIGHT_DECAY)


def _each_fold(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], FOLDS + 1, 0), tree)


_log_factor = compiled(Momentum.log_factor)


@compiled
def _descend(start: Momentum, state: Any, table: Rows, batches: Array) -> Any:
    """A step for each batch. By fold, `state` has the arrays, optax's state and their average."""
    optimizer, rest = _optimizer(), eqx.filter(start.network, eqx.is_inexact_array, inverse=True)

    def loss(arrays: Any, rows: Rows, fold: jax.Array) -> jax.Array:
        logs = with_fields(start, network=eqx.combine(arrays, rest)).log_factor(rows.features)
        return -jnp.mean((fold_of(rows.segments) != fold) * gain(rows.counts, rows.means, logs))

    def of_fold(fold: jax.Array, own: Any, rows: Rows) -> Any:
        arrays, inner, average = own
        change, inner = optimizer.update(jax.grad(loss)(arrays, rows, fold), inner, arrays)
        arrays = eqx.apply_updates(arrays, change)
        return arrays, inner, jax.tree.map(lambda a, x: a + _AVERAGING * (x - a), average, arrays)

    def step(state: Any, batch: jax.Array) -> tuple[Any, None]:
        return jax.vmap(of_fold, (0, 0, None))(
            jnp.arange(FOLDS + 1), state, table.only(batch)
        ), None

    return lax.scan(step, state, batches)[0]
