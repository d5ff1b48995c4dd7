"""Over random combinations of parts, every floating input's gradient is its finite difference."""

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from tests import reference

CELLS, STEPS, HORIZON = 6, 30, 3
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
ORDER = np.random.default_rng(0)
# Each kind of part comes up at least once, in an order of its own.
KERNELS, LAGS, FAMILIES, MASKS = (ORDER.permutation(np.arange(6) % n) for n in (3, 4, 3, 3))
DRIFTS = 4


def case(seed):
    rng = np.random.default_rng(seed)
    substrate = mj.Substrate.from_travel_times(reference.travel_times(CELLS, rng, side_s=200))
    kernel = [
        mj.ExponentialKernel(0.01),
        mj.SpeedGatedKernel(0.005, 120, 30),
        mj.NeuralKernel(jax.random.key(seed), width=3),
    ]
    lags = [
        [0.6, 0.3],
        mj.GeometricLags(0.6, n_lags=4),
        mj.PowerLawLags(n_lags=20),
        mj.FreeLags(n_lags=3),
    ]
    family = [None, mj.NegativeBinomial(2.0), mj.NegativeBinomial(rng.uniform(1, 30, CELLS))]
    baseline = mj.Baseline(
        per_cell={"lit": rng.normal(size=CELLS)},
        per_step={"rain": rng.normal(size=STEPS)},
        per_cell_step={"crowd": rng.normal(size=(CELLS, STEPS + HORIZON))},
        exposure=rng.uniform(0.5, 2, [(CELLS,), (1, 33), (CELLS, 33)][seed % 3]),
        coefficients={"lit": 0.2, "rain": -0.3, "crowd": 0.1},
    )
    model = mj.RoadHawkes(
        substrate,
        mu=rng.uniform(0.3, 1, CELLS),
        alpha=0.1,
        kernel=kernel[KERNELS[seed]],
        lags=lags[LAGS[seed]],
        family=family[FAMILIES[seed]],
        baseline=baseline,
        drift=mj.Drift(period=3, local_cycle=0.5) if seed == DRIFTS else None,
    )
    masks = [None, rng.random(STEPS) > 0.2, rng.random((CELLS, STEPS)) > 0.2]
    return model, rng.poisson(1, (CELLS, STEPS)), masks[MASKS[seed]], rng


@pytest.mark.parametrize("seed", SEEDS)
def test_every_floating_input(seed, float64):
    model, y, observed, rng = case(seed)
    likelihood, weights = mj.Likelihood(model, y, burn_in=2, observed=observed), rng.random(HORIZON)

    @eqx.filter_jit
    def values_and_slopes(inputs):
        def total(inputs):
            model, seconds, rain = inputs
            moved = model.with_travel_times(seconds)
            mean = mj.forecast_mean(moved, y, HORIZON, future={"rain": rain}, observed=observed)
            value = likelihood(model) + 0.7 * moved.log_likelihood(y, observed=observed)
            return value + 3 * (mean @ weights).sum()

        return jax.value_and_grad(total)(inputs)

    expected = model.log_likelihood(y, burn_in=2, observed=observed) if seed else None
    assert expected is None or likelihood(model) == pytest.approx(float(expected), rel=1e-12)
    inputs = model, model.substrate.seconds + 1, rng.normal(size=HORIZON)
    leaves, structure = jax.tree.flatten(inputs)
    slopes = jax.tree.leaves_with_path(values_and_slopes(inputs)[1])
    for i, (name, slope) in enumerate(slopes):
        step = 1e-5 * rng.normal(size=slope.shape) * np.abs(leaves[i])
        up, down = (
            values_and_slopes(structure.unflatten([*leaves[:i], np.array(x), *leaves[i + 1 :]]))[0]
            for x in (leaves[i] + step, leaves[i] - step)
        )
        assert abs(up - down) > 1e-10 or (model.drift and slope is slopes[0][1]), (
            name
        )  # μ is unused
        assert 2 * np.sum(slope * step) == pytest.approx(float(up - down), 1e-5, 1e-12), name


def test_closing_a_route_equals_a_substrate_without_it(town, float64):
    model, substrate = town.truth(), town.substrate
    bridge = (substrate.receivers < 8) & (substrate.sources >= 8)
    seconds, d = np.where(bridge, np.inf, 2 * substrate.seconds), 2 * town.d
    d[:8, 8:] = np.inf
    kernel = reference.exponential(town.beta)
    expected = reference.intensity(d, town.y, town.mu, town.alpha, kernel, reference.LAGS)

    def rates(seconds):
        return model.with_travel_times(seconds).intensity(town.y)

    for found in rates(seconds), jax.jit(rates)(seconds):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    for bad, message in (-seconds, "0 or more"), (seconds[1:], "one travel time for each"):
        with pytest.raises(mj.InputError, match=message):
            model.with_travel_times(bad)
