"""The distribution of a count given its rate λ: the interface, and its two closed forms."""

import abc
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from motac_jax.probability import sampling
from motac_jax.probability.formulas import log_negbin, log_poisson
from motac_jax.support.arrays import Array, namespace

NEARLY_POISSON = 1e8
"""A κ at which NB2 cannot be told from Poisson counts."""

Draw = Callable[[jax.Array, jax.Array], jax.Array]
"""From a step's number and its rates to its counts."""


class Distribution(eqx.Module):
    """Counts given their rates, elementwise. Its methods answer NumPy arrays with NumPy arrays.

    At a rate of 0 the count is 0.
    """

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The distribution's name in words, for a summary."""

    @property
    @abc.abstractmethod
    def code(self) -> str:
        """Its name in one word, as `--family` and the JSON have it."""

    @property
    def differs_by_path(self) -> bool:
        """Whether each path of a forecast has parameters of its own."""
        return False

    def rearranged(self, change: Callable[[Array], Array]) -> Self:
        """With `change`, such as a reshape or an index, made to a parameter that varies by cell."""
        return self

    @abc.abstractmethod
    def log_prob(self, y: Array, rate: Array) -> Array:
        """`log P(count = y)`."""

    @abc.abstractmethod
    def cdf(self, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """`P(count ≤ y)`, for whole numbers `y` from 0 up."""

    @abc.abstractmethod
    def mean(self, rate: Array) -> Array:
        """The expected count."""

    @abc.abstractmethod
    def variance(self, rate: Array) -> Array:
        """The variance of the count."""

    @abc.abstractmethod
    def sample(self, key: jax.Array, rate: jax.Array) -> jax.Array:
        """Counts, as int32."""

    def sampler(self, key: jax.Array, shape: tuple[int, int]) -> Draw:
        """Draws the counts of a simulation of `(steps, cells)`, a step at a time."""
        return lambda step, rate: self.sample(jax.random.fold_in(key, step), rate)

    def with_factor(self, variance: Array) -> "Distribution":
        """With the rate times a random factor of mean 1; unchanged if that has no closed form."""
        return self

    def without_factor(self, variance: Array) -> "Distribution":
        """The inverse of `with_factor`, as far as there is overdispersion to take out."""
        return self

    def log_zero(self, rate: Array) -> Array:
        """`log P(count = 0)`."""
        return self.log_prob(namespace(rate).zeros_like(rate), rate)

    def masses_after(self, counts: np.ndarray, mass: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """`P(k + 1)` for each of some consecutive `counts` k, stacked; `mass` is the first's P.

        The counts are `(k,)`, or `(k, n)` if they differ along the last axis of `rate`.
        """
        return np.exp([self.log_prob(np.full_like(rate, k + 1), rate) for k in counts])

    def slopes(self, y: jax.Array, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first and second derivatives of `log_prob` in the rate."""

        def first(rate: jax.Array) -> jax.Array:
            return jax.jvp(lambda rate: self.log_prob(y, rate), (rate,), (jnp.ones_like(rate),))[1]

        return jax.jvp(first, (rate,), (jnp.ones_like(rate),))


class _MixedPoisson(Distribution):
    """A Poisson count at λ times a factor of mean 1. Its probabilities follow by recurrence."""

    @abc.abstractmethod
    def ratio(self, k: Array, rate: Array) -> Array:
        """`P(k + 1) / P(k)`."""

    @abc.abstractmethod
    def spread(self, rate: Array) -> Array:
        """The scale of the counts' tail, by which sampling chooses its method."""

    @abc.abstractmethod
    def mixed(self, key: jax.Array, rate: jax.Array) -> jax.Array:
        """`rate` times a draw of the factor."""

    def mean(self, rate: Array) -> Array:
        return rate

    def masses_after(self, counts: np.ndarray, mass: np.ndarray, rate: np.ndarray) -> np.ndarray:
        ratios = self.ratio(counts.reshape(len(counts), 1, -1), rate)
        ratios[0] *= mass
        return np.cumprod(ratios, axis=0, out=ratios) if len(counts) > 1 else ratios

    def sample(self, key: jax.Array, rate: jax.Array) -> jax.Array:
        uniform = sampling.uniforms(jax.random.fold_in(key, 0), rate.shape)
        return sampling.mixed_poisson(self, key, uniform, rate)

    def sampler(self, key: jax.Array, shape: tuple[int, int]) -> Draw:
        # For one small grid, starting the generator at each step costs more than running it.
        small_key, large_key = jax.random.split(key)
        uniform, keys = sampling.uniforms(small_key, shape), jax.random.split(large_key, shape[0])
        return lambda step, rate: sampling.mixed_poisson(self, keys[step], uniform[step], rate)


class PoissonCounts(_MixedPoisson):
    """`Var = λ`."""

    name: ClassVar[str] = "Poisson"
    code: ClassVar[str] = "poisson"

    def log_prob(self, y: Array, rate: Array) -> Array:
        return log_poisson(y, rate)

    def log_zero(self, rate: Array) -> Array:
        return -rate

    def cdf(self, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return special.gammaincc(y + 1.0, rate)

    def variance(self, rate: Array) -> Array:
        return rate

    def ratio(self, k: Array, rate: Array) -> Array:
        return rate / (k + 1)

    def spread(self, rate: Array) -> Array:
        return rate

    def mixed(self, key: jax.Array, rate: jax.Array) -> jax.Array:
        return rate

    def with_factor(self, variance: Array) -> Distribution:
        return _overdispersed_by(variance)


class NegativeBinomialCounts(_MixedPoisson):
    """NB2, with `Var = λ + λ² / κ`: the factor is gamma. κ broadcasts against the rates."""

    kappa: Array

    name: ClassVar[str] = "Negative binomial"
    code: ClassVar[str] = "negbin"

    @property
    def differs_by_path(self) -> bool:
        return np.ndim(self.kappa) == 3

    def rearranged(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(change(self.kappa)) if np.ndim(self.kappa) else self

    def log_prob(self, y: Array, rate: Array) -> Array:
        return log_negbin(y, rate, self.kappa)

    def log_zero(self, rate: Array) -> Array:
        return -self.kappa * namespace(rate, self).log1p(rate / self.kappa)

    def cdf(self, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return 1 - special.betainc(y + 1.0, self.kappa, rate / (self.kappa + rate))

    def variance(self, rate: Array) -> Array:
        return rate + rate**2 / self.kappa

    def ratio(self, k: Array, rate: Array) -> Array:
        return rate / (self.kappa + rate) * ((self.kappa + k) / (k + 1))

    def spread(self, rate: Array) -> Array:
        return rate + rate / self.kappa

    def mixed(self, key: jax.Array, rate: jax.Array) -> jax.Array:
        kappa = jnp.broadcast_to(self.kappa, rate.shape).astype(rate.dtype)
        return rate * (jax.random.gamma(key, kappa, dtype=rate.dtype) / kappa)

    def with_factor(self, variance: Array) -> Distribution:
        return _overdispersed_by((1 + variance) / self.kappa + variance)

    def without_factor(self, variance: Array) -> Distribution:
        return _overdispersed_by((1 / self.kappa - variance) / (1 + variance))


def _overdispersed_by(excess: Array) -> Distribution:
    """NB2 with `Var = λ + excess · λ²`."""
    return NegativeBinomialCounts(1 / namespace(excess).maximum(excess, 1 / NEARLY_POISSON))


def with_dispersion(dispersion: Array | None) -> Distribution:
    """The distribution that a `dispersion` stands for: NB2 with that κ, or for `None` Poisson."""
    return PoissonCounts() if dispersion is None else NegativeBinomialCounts(dispersion)
