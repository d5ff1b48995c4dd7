"""Running a model on past its counts: for its mean, for sampled paths, or as a simulation.

Each function takes a list with an entry for each type of event. A rate that has run away is NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.background import StepInputs
from motac_jax.hawkes.cross import common, exciting, others_of
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.parts.baseline import Factors
from motac_jax.hawkes.parts.families import along_cells
from motac_jax.hawkes.process import Process
from motac_jax.hawkes.step import Dynamics, State, Stretch, scan
from motac_jax.probability.distributions import Distribution, PoissonCounts
from motac_jax.probability.sampling import LARGEST_MEAN
from motac_jax.support.arrays import Array, compiled, with_fields

_RUNAWAY = 1e7  # events per cell and step
_GROWTH = 1e3
_OF_SHOCKS = 2**31 - 1  # folded into a key, and beyond the number of any step
_GENERATIONS = 50  # of offspring that are added up to give a simulation's long-run rates

_Feedback = Callable[[int, jax.Array, jax.Array], tuple[jax.Array, Any]]
"""From a type's number, a step's number and λ: the counts to feed back, and any to keep."""


@compiled
def expect(types: Sequence[Stretch]) -> list[jax.Array]:
    """The expected counts, `(cells, steps)`.

    They are exact where λ is linear in past counts, which it is without momentum.
    """

    def mean(m: int, _: jax.Array, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
        expected = types[m].dynamics.distribution.mean(rate)
        return expected, expected

    found = _run([_for_forecast(own, ()) for own in types], mean, largest=np.inf)
    return [jnp.where(jnp.isnan(rates), jnp.nan, means).T for rates, means in found]


@compiled
def sample_paths(
    types: Sequence[Stretch], n_paths: int, key: jax.Array
) -> list[tuple[jax.Array, jax.Array]]:
    """The rates and counts of many paths, each `(steps, cells, paths)`.

    The rates have one path more, which is fed its own mean, as in `expect`. They are those before
    the step's shocks. The lasting shock is taken out of the counts that are fed back, or it would
    compound, and move the mean.
    """
    keys = _key_for_each(key, len(types))
    shocks = _shocks([own.dynamics for own in types], key, len(types[0].factors.shared), n_paths)

    def draw(m: int, t: jax.Array, rates: jax.Array) -> tuple[jax.Array, jax.Array]:
        family, passing, lasting = shocks[m]
        family, shocked = along_cells(family, 2), rates[:, :-1] * (passing * lasting)[t][None]
        drawn = family.sample(jax.random.fold_in(keys[m], t), jnp.minimum(shocked, LARGEST_MEAN))
        return jnp.hstack([drawn / lasting[t][None], family.mean(rates[:, -1:])]), drawn

    return _run([_for_forecast(own, (n_paths + 1,)) for own in types], draw, (n_paths + 1,))


@compiled
def simulate(
    types: Sequence[tuple[Process, Factors]],
    layout: Neighbours | Tiles,
    key: jax.Array,
    *,
    from_prior: bool = False,
) -> list[jax.Array]:
    """One path of counts from no history, `(cells, steps)`, with -1 from where it ran away.

    It has only the passing shock, as the lasting one stands for a forecast's error, and no
    momentum, which fades where nothing is recorded. Drift wanders around μ, or `from_prior` learns
    its maps from the path itself.
    """
    dynamics = [(process.on(layout), factors) for process, factors in types]
    stretches = _from_rest(dynamics, from_prior)
    shape = len(types[0][1].shared), len(types[0][0].mu)
    keys = _key_for_each(key, len(types))
    shocks = _shocks([own.dynamics for own in stretches], key, shape[0], 1)
    samplers = [own.sampler(k, shape) for (own, *_), k in zip(shocks, keys, strict=True)]

    def draw(m: int, t: jax.Array, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
        counts = samplers[m](t, rate * shocks[m][1][t, 0])
        return counts, counts

    found = _run(stretches, draw)
    ran_away = jnp.cumsum(sum(jnp.isnan(rates).any(1) for rates, _ in found)) > 0
    return [jnp.where(ran_away[:, None], -1, counts).T for _, counts in found]


@compiled
def observe(
    key: jax.Array, latent: jax.Array, detection_probability: Array, false_positive_rate: Array
) -> jax.Array:
    """Thin `latent` counts and add Poisson false positives. The marker -1 passes through."""
    # The first two children of a key belong to the simulation that was drawn with it.
    thin_key, false_key = jax.random.split(key, 4)[2:]
    p, c = (jnp.broadcast_to(x, latent.shape) for x in (detection_probability, false_positive_rate))
    detected = jax.random.binomial(thin_key, jnp.maximum(latent, 0), p)
    spurious = PoissonCounts().sample(false_key, c)
    return jnp.where(latent < 0, latent, detected.astype(latent.dtype) + spurious)


def _shocks(
    types: Sequence[Dynamics], key: jax.Array, steps: int, n_paths: int
) -> list[tuple[Distribution, Array, Array]]:
    """Each type's counts given its shocks, and its passing and lasting factors by step and path."""
    shape, ones = (1 + len(types), 2, steps, n_paths), jnp.ones((steps, n_paths))
    common, *each = jax.random.normal(jax.random.fold_in(key, _OF_SHOCKS), shape, jnp.float32)
    return [
        (own.distribution, ones, ones)
        if own.shocks is None
        else (own.shocks.given(own.distribution), *own.shocks.factors(common, normals))
        for own, normals in zip(types, each, strict=True)
    ]


def _run(
    types: Sequence[Stretch],
    feedback: _Feedback,
    paths: tuple[int, ...] = (),
    largest: float = LARGEST_MEAN,
) -> list[tuple[jax.Array, Any]]:
    """Each type's rates and kept counts. No rate above `largest` is fed back."""
    ceilings = [jnp.minimum(_ceiling(own), largest) for own in types]
    found = scan(types, lambda m, t, _, rate: feedback(m, t, jnp.fmin(rate, ceilings[m])), paths)
    pairs = zip(found, ceilings, strict=True)
    return [(jnp.where(x.rates < most, x.rates, jnp.nan), x.outputs) for x, most in pairs]


def _ceiling(own: Stretch) -> jax.Array:
    """The rate that shows a runaway: a large one, and far above all that it started from."""
    background = own.dynamics.mu * own.factors.whole.max(1)
    usual = jnp.maximum(background.max(), own.state.recent.max(initial=0))
    return lax.stop_gradient(jnp.maximum(_RUNAWAY, _GROWTH * usual))


def _for_forecast(own: Stretch, paths: tuple[int, ...]) -> Stretch:
    background, background_state = own.dynamics.background.for_forecast(own.state.background, paths)
    dynamics = with_fields(own.dynamics, background=background)
    trend = own.state.trend and own.state.trend.on_paths(paths)
    return Stretch(
        dynamics, own.state._replace(background=background_state, trend=trend), own.factors
    )


def _from_rest(types: Sequence[tuple[Dynamics, Factors]], from_prior: bool) -> list[Stretch]:
    """Each type's start for a simulation: no recent events, and a stationary background."""
    usual = [x.whole.sum(1) / jnp.maximum((x.whole > 0).sum(1), 1) for _, x in types]
    bases = [own.mu * factor for (own, _), factor in zip(types, usual, strict=True)]

    def excitation(m: int, rates: list[jax.Array]) -> jax.Array:
        own = types[m][0]
        parents = exciting(own.alpha, rates[m], others_of(rates, m))
        return common(own.alpha) * own.g.sum() * (own.matrix @ parents)

    def with_offspring(_: jax.Array, rates: list[jax.Array]) -> list[jax.Array]:
        return [base + excitation(m, rates) for m, base in enumerate(bases)]

    rates = lax.fori_loop(0, _GENERATIONS, with_offspring, bases)
    rates, stretches = [jnp.minimum(each, LARGEST_MEAN) for each in rates], []
    for m, (own, factors) in enumerate(types):
        now = StepInputs(usual[m], 1.0, rates[m], others=others_of(rates, m))
        if from_prior:
            background, background_state = own.background.from_prior(own.mu, now)
        else:
            given = own.mu, now, excitation(m, rates)
            background, background_state = own.background.for_simulation(*given)
        state = State(jnp.zeros((len(own.mu), 0)), jnp.zeros(0), background_state)
        stretches.append(
            Stretch(with_fields(own, background=background, momentum=None), state, factors)
        )
    return stretches


def _key_for_each(key: jax.Array, n_types: int) -> list[jax.Array]:
    return [key] if n_types == 1 else list(jax.random.split(key, n_types))
