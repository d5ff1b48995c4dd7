"""Running a model forward, for its mean or for sampled paths. It is a list of one or more types."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes import rare_paths
from motac_jax.hawkes.cross import common, exciting, others_of
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.matrices import Forward, scan_forward
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.process import Process, Start
from motac_jax.probability.sampling import LARGEST_MEAN, is_large, sample_counts, uniforms
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, as_float, compiled, is_tracing, thoroughly_compiled

_FEW_CELLS = 2000  # up to here, starting the random generator costs more than running it
_MANY_DRAWS = 2**24  # from here on, a few forecasts repay a longer compilation
_HEADROOM = 2.0  # how far rates are expected to rise above the levels that they start from
_GENERATIONS = 50  # of offspring that are added up to give a simulation's long-run rates


@compiled
def expect(types: Sequence[Start], layout: Neighbours | Tiles, steps: int) -> list[jax.Array]:
    """The exact mean of the next counts, `(cells, steps)`: λ is linear in the counts."""
    onward = [process.after(layout, design, past, steps) for process, design, past in types]
    return [rates.T for rates, _ in scan_forward(onward, lambda _, __, rate: rate)]


def sample_paths(
    types: Sequence[Start],
    cells: Substrate,
    tiles: Callable[[], Tiles],
    steps: int,
    n_paths: int,
    key: jax.Array,
) -> list[tuple[Array, Array]]:
    """Rates and counts of many paths, each `(steps, cells, paths)`.

    The rates have one path more, which is fed its own mean, as in `expect`. The `tiles` are
    arranged only if the scan needs them.
    """
    if rare_paths.suits(types, cells, n_paths):
        keys = _key_for_each(key, len(types))
        if drawn := rare_paths.sample_paths(types, cells, steps, n_paths, keys):
            return drawn
    levels = [(process, level) for process, _, past in types for level in (process.mu, past.counts)]
    program = _many_paths if steps * cells.n_cells * n_paths >= _MANY_DRAWS else _few_paths
    return _small_first(levels, functools.partial(program, types, tiles(), steps, n_paths, key))


def simulate(
    types: Sequence[tuple[Process, Design]],
    layout: Neighbours | Tiles,
    steps: int,
    key: jax.Array,
) -> list[jax.Array]:
    """One path of counts, `(cells, steps)`, holding -1 from the step at which it exploded."""
    levels = [(process, process.mu) for process, _ in types]
    return _small_first(levels, functools.partial(one_path, types, layout, steps, key))


def _small_first(levels: Sequence[tuple[Process, Array]], run: Callable[[bool], Any]) -> Any:
    """`run(only_small)`'s draws, which are the same either way if it needed no large count.

    The samplers of large counts are much of the compilation, and most grids never use them. So
    they are left out at first, unless the `levels` that the paths start from are near to that.
    """
    if not is_tracing() and look_small(levels):
        drawn, needed_large = run(True)
        if not needed_large:
            return drawn
    return run(False)[0]


def look_small(levels: Sequence[tuple[Process, Array]]) -> bool:
    """Whether paths that start from these rates or counts will probably need no large count."""
    return not any(
        is_large(_HEADROOM * np.asarray(level).reshape(len(level), -1), own.kappa(2)).any()
        for own, level in levels
    )


def _any_large(processes: Sequence[Process], found: Sequence[tuple[Array, Array]]) -> jax.Array:
    """Whether `scan_forward` met a rate that `is_large`, or one that ran away."""
    each = []
    for process, (rates, _) in zip(processes, found, strict=True):
        # Over both axes at once, XLA would first transpose the rates.
        most = jnp.where(jnp.isnan(rates), jnp.inf, rates).max(range(2, rates.ndim)).max(0)
        each.append(is_large(most, process.kappa(1)).any())
    return jnp.stack(each).any()


def _sample_paths(
    types: Sequence[Start], tiles: Tiles, steps: int, n_paths: int, key: jax.Array, only_small: bool
) -> tuple[list[tuple[jax.Array, jax.Array]], jax.Array]:
    keys = _key_for_each(key, len(types))

    def draw(m: int, t: jax.Array, rates: jax.Array) -> jax.Array:
        own, kappa = jax.random.fold_in(keys[m], t), types[m][0].kappa(2)
        drawn = sample_counts(own, rates[:, :-1], kappa, only_small=only_small)
        return jnp.hstack([drawn.astype(rates.dtype), rates[:, -1:]])

    onward = [_drawable(own.after(tiles, design, past, steps)) for own, design, past in types]
    found = scan_forward(onward, draw, (n_paths + 1,), lambda y: y[:, :-1].astype(jnp.int32))
    return found, _any_large([own for own, _, _ in types], found)


_few_paths, _many_paths = compiled(_sample_paths), thoroughly_compiled(_sample_paths)


@compiled
def one_path(
    types: Sequence[tuple[Process, Design]],
    layout: Neighbours | Tiles,
    steps: int,
    key: jax.Array,
    only_small: bool,
) -> tuple[list[jax.Array], jax.Array]:
    """The program of `simulate`. It also tells whether a large count was needed."""
    n_cells, randomness = len(types[0][0].mu), []
    for own in _key_for_each(key, len(types)):
        small_key, large_key = jax.random.split(own)
        ready = uniforms(small_key, (steps, n_cells)) if n_cells <= _FEW_CELLS else None
        randomness.append((jax.random.split(large_key, steps), ready))

    def draw(m: int, t: jax.Array, rate: jax.Array) -> jax.Array:
        keys, ready = randomness[m]
        uniform = None if ready is None else ready[t]
        return sample_counts(keys[t], rate, types[m][0].kappa(1), uniform, only_small=only_small)

    every = functools.cache(lambda: _long_run_rates(types, layout, steps))

    def long_run(m: int) -> tuple[jax.Array, jax.Array | None]:
        return every()[m], others_of(every(), m)

    onward = [
        _drawable(process.from_rest(layout, design, steps, functools.partial(long_run, m)))
        for m, (process, design) in enumerate(types)
    ]
    found = scan_forward(onward, draw)
    exploded = jnp.cumsum(sum(jnp.isnan(rates).any(1) for rates, _ in found)) > 0
    drawn = [jnp.where(exploded[:, None], -1, counts).T for _, counts in found]
    return drawn, _any_large([own for own, _ in types], found)


def _long_run_rates(
    types: Sequence[tuple[Process, Design]], layout: Neighbours | Tiles, steps: int
) -> list[jax.Array]:
    bases = [process.mu * process.usual_factor(design, steps) for process, design in types]
    matrices = [process.matrix(layout, process.kernel) for process, _ in types]

    def with_offspring(_: jax.Array, rates: list[jax.Array]) -> list[jax.Array]:
        grown = []
        for m, (process, _design) in enumerate(types):
            branching = common(process.alpha) * as_float(process.lags.weights).sum()
            parents = exciting(process.alpha, rates[m], others_of(rates, m))
            grown.append(bases[m] + branching * (matrices[m] @ parents))
        return grown

    rates = lax.fori_loop(0, _GENERATIONS, with_offspring, bases)
    return [jnp.minimum(each, LARGEST_MEAN) for each in rates]


def _drawable(own: Forward) -> Forward:
    return own._replace(ceiling=jnp.minimum(own.ceiling, LARGEST_MEAN))


def _key_for_each(key: jax.Array, n_types: int) -> list[jax.Array]:
    return [key] if n_types == 1 else list(jax.random.split(key, n_types))
