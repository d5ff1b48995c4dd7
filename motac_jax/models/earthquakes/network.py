"""The layers of EarthquakeNet (Alim 2026, Definition 3.19) and their training.

Shuffles and dropout masks are drawn on the host and rows are passed in blocks of one size, so
nothing is compiled again when the training window grows.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from motac_jax.probability.distributions import NegativeBinomialCounts, with_dispersion
from motac_jax.support import progress
from motac_jax.support.arrays import Array, compiled, to_host
from motac_jax.support.padding import next_power, padded

Weights = dict[str, Array]

EMBEDDING_SIZE = 8
HIDDEN_SIZES = (64, 32)
DROPOUT = 0.2
_FLOOR = 1e-8
_BATCH_RANGE = (64, 1024)
_EPOCH_BATCHES = 256
_BLOCK = 2**12
_ADAM = optax.flatten(optax.adam(1e-3))


class Examples(NamedTuple):
    """Rows of cell index, z-scores and count, with a weight of 0 for padding."""

    cell: Array
    x: Array
    y: Array
    weight: Array

    def take(self, rows: slice | np.ndarray) -> "Examples":
        """Some of the rows."""
        return Examples(*(column[rows] for column in self))

    def padded(self, length: int) -> "Examples":
        """The rows, then padding."""
        return Examples(*(padded(column, length) for column in self))


class Training(NamedTuple):
    """The best weights, the validation loss after each epoch, and whether it had settled."""

    weights: Weights
    validation_losses: np.ndarray
    converged: bool


def initial_weights(
    rng: np.random.Generator, n_cells: int, n_features: int, n_outputs: int
) -> Weights:
    """Standard normal embeddings, and layers uniform within `±1 / √inputs`."""
    weights = {"embedding": rng.standard_normal((n_cells, EMBEDDING_SIZE))}
    sizes = (EMBEDDING_SIZE + n_features, *HIDDEN_SIZES, n_outputs)
    for layer in range(len(sizes) - 1):
        inputs, outputs = sizes[layer : layer + 2]
        weights[f"matrix_{layer}"] = rng.uniform(-1, 1, (inputs, outputs)) / inputs**0.5
        weights[f"bias_{layer}"] = rng.uniform(-1, 1, (1, outputs)) / inputs**0.5
    return {name: array.astype(np.float32) for name, array in weights.items()}


def logits(weights: Weights, cell: Array, x: Array, active: Array | None = None) -> Array:
    """The outputs before softplus, `(rows, outputs)`. `active` marks units that dropout spares."""
    hidden = jnp.concatenate([weights["embedding"][cell], x], axis=1)
    for layer, size in enumerate(HIDDEN_SIZES):
        hidden = jax.nn.relu(hidden @ weights[f"matrix_{layer}"] + weights[f"bias_{layer}"])
        if active is not None:
            hidden, active = hidden * active[:, :size] / (1 - DROPOUT), active[:, size:]
    last = len(HIDDEN_SIZES)
    return hidden @ weights[f"matrix_{last}"] + weights[f"bias_{last}"]


def distribution(z: Array, unit: Array) -> tuple[Array, Array | None]:
    """The mean `unit · softplus(z₁)` and, given a second output, `κ = 1 / softplus(z₂)`."""
    positive = jax.nn.softplus(z) + _FLOOR
    return unit * positive[:, 0], 1 / positive[:, 1] if z.shape[1] == 2 else None


def row_losses(z: Array, y: Array, unit: Array = 1.0, prior: Array | None = None) -> Array:
    """Negative log-likelihoods, plus `prior[1] · α - prior[0] · log α` for `α = 1/κ`."""
    mean, kappa = distribution(z, unit)
    counts = with_dispersion(kappa)
    losses = -counts.log_prob(y, mean)
    if prior is None or not isinstance(counts, NegativeBinomialCounts):
        return losses
    return losses + prior[0] * jnp.log(counts.kappa) + prior[1] / counts.kappa


@compiled
def predict(weights: Weights, cell: Array, x: Array, unit: Array) -> tuple[Array, Array | None]:
    """The mean and κ of each row."""
    return distribution(logits(weights, cell, x), unit)


def total_loss(weights: Weights, examples: Examples, unit: float) -> float:
    """The negative log-likelihood of all the rows."""
    starts = range(0, len(examples.y), _BLOCK)
    blocks = (examples.take(slice(start, start + _BLOCK)).padded(_BLOCK) for start in starts)
    return float(
        np.sum(
            [_block_loss(weights, block, np.float32(unit)) for block in blocks], dtype=np.float64
        )
    )


def train(
    weights: Weights,
    training: Examples,
    validation: Examples,
    rng: np.random.Generator,
    *,
    unit: float,
    prior: np.ndarray,
    max_epochs: int,
    patience: int,
) -> Training:
    """Run Adam until `patience` epochs pass with no new best validation loss."""
    state = _start(weights)
    best, losses = weights, []
    for epoch, batches in zip(range(max_epochs), _epochs(training, rng), strict=False):
        progress.advance("Training the network", epoch)
        weights, state = _run_epoch(weights, state, *batches, np.float32(unit), prior)
        loss = total_loss(weights, validation, unit) / len(validation.y)
        losses.append(loss if np.isfinite(loss) else np.inf)
        since_best = epoch - np.argmin(losses)
        if since_best == 0 and np.isfinite(loss):
            best = weights
        elif since_best >= patience:
            return Training(to_host(best), np.array(losses), bool(np.isfinite(min(losses))))
    return Training(to_host(best), np.array(losses), False)


def _epochs(rows: Examples, rng: np.random.Generator) -> Iterator[tuple[Examples, Array, Array]]:
    """For each epoch its shuffled batches, their dropout masks, and how many are not padding.

    Batches of 64 grow as far as 1,024 to fit the rows into 256 batches. Beyond that an epoch is
    a random sample of the rows, which bounds its cost.
    """
    size = int(np.clip(next_power(-(-len(rows.y) // _EPOCH_BATCHES)), *_BATCH_RANGE))
    room = _EPOCH_BATCHES * size
    used = min(len(rows.y), room)
    while True:
        drawn = rows.take(rng.choice(len(rows.y), used, replace=False)).padded(room)
        draws = rng.integers(2**16, size=(used, sum(HIDDEN_SIZES)), dtype=np.uint16)
        batches, active = jax.tree.map(
            lambda column: column.reshape(_EPOCH_BATCHES, size, *column.shape[1:]),
            (drawn, padded(draws >= round(DROPOUT * 2**16), room)),
        )
        yield batches, active, np.int32(-(-used // size))


_start = compiled(_ADAM.init)


@compiled
def _block_loss(weights: Weights, rows: Examples, unit: Array) -> Array:
    return rows.weight @ row_losses(logits(weights, rows.cell, rows.x), rows.y, unit)


@compiled
def _run_epoch(
    weights: Weights,
    state: optax.OptState,
    batches: Examples,
    active: Array,
    n_batches: Array,
    unit: Array,
    prior: Array,
) -> tuple[Weights, optax.OptState]:
    def batch_loss(index: Array, weights: Weights) -> Array:
        cell, x, y, weight = batches.take(index)
        losses = row_losses(logits(weights, cell, x, active[index]), y, unit, prior)
        return weight @ losses / weight.sum()

    def update(index: Array, carry: tuple) -> tuple:
        weights, state = carry
        gradient = jax.grad(functools.partial(batch_loss, index))(weights)
        updates, state = _ADAM.update(gradient, state)
        return optax.apply_updates(weights, updates), state

    return jax.lax.fori_loop(0, n_batches, update, (weights, state))
