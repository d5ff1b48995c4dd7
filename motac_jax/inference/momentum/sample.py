"""The counts that momentum learns from: a weighted sample of a fixed size, and their score."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from motac_jax.support.arrays import Array, namespace

SIZE = 2**16


class Rows(NamedTuple):
    """Counts, each of one cell and step.

    Attributes:
        features: What momentum read before it, `(rows, features)`.
        means: Its mean without momentum.
        counts: What was recorded.
        segments: The number of the stretch of time that it lies in.
        times: How many counts of the record it stands for.
    """

    features: Array
    means: Array
    counts: Array
    segments: Array
    times: Array

    def only(self, which: Array) -> "Rows":
        """The rows that a mask or some indices pick."""
        return Rows(*(column[which] for column in self))


def emphasis(means: Array, overdispersion: float) -> Array:
    """The weight of a count in a Poisson score, where `Var = mean + overdispersion · mean²`.

    With equal weights a few outbreaks would decide everything. With the negative binomial's, the
    largest counts would matter so little that totals came out wrong. This is midway between them.
    """
    return (1 + overdispersion * means) ** -0.5


def gain(counts: Array, means: Array, log_factor: Array) -> Array:
    """What each count's Poisson log-probability gains if its mean is multiplied by a factor."""
    return counts * log_factor - means * namespace(log_factor).expm1(log_factor)


def sampled(parts: Iterable[Rows], overdispersion: float) -> Rows:
    """At most `SIZE` of the rows, whose weighted sums are unbiased for those of them all.

    A row is likelier to be kept the more it can add to the score. This is the priority sampling of
    Duffield, Lund and Thorup (2007), which holds only a part of the record at a time.
    """
    rng, kept, priorities, threshold = np.random.default_rng(0), None, np.zeros(0), 0.0

    def size(rows: Rows) -> np.ndarray:
        return (rows.means + rows.counts) * emphasis(rows.means, overdispersion)

    for part in parts:
        own = size(part) / (1 - rng.random(len(part.means)))
        part, priorities = part.only(own > threshold), np.r_[priorities, own[own > threshold]]
        kept = part if kept is None else Rows(*map(np.concatenate, zip(kept, part, strict=True)))
        if len(priorities) > SIZE:
            threshold = np.partition(priorities, -SIZE - 1)[-SIZE - 1]
            kept, priorities = kept.only(priorities > threshold), priorities[priorities > threshold]
    assert kept is not None
    return kept._replace(times=np.maximum(threshold / size(kept), 1))
