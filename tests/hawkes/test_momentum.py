"""Momentum inside the scan, against the manual's formulas in NumPy."""

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.support.arrays import with_fields
from tests import reference

KEY, STEPS = jax.random.key(0), 60
MEMORIES = np.array([0.1, 1, 4, 16, 64, 256])
FACTOR = np.exp(0.4 * np.sin(np.arange(STEPS + 8)))

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture(scope="module")
def model(town):
    rng, network = np.random.default_rng(0), mj.GrowthNetwork(4)
    network = jax.tree.map(lambda x: rng.normal(0, 0.15, x.shape), network)
    baseline = mj.Baseline(per_step={"x": np.log(FACTOR)}, coefficients={"x": 1.0})
    return town.truth(momentum=mj.Momentum(network, weight=0.7), baseline=baseline)


def corrected(town, model, y, known):
    """λ. Each step sums its history afresh, and a count that is not `known` is taken to be λ."""
    net, y, rates = model.momentum.network, y.astype(float), np.zeros(y.shape)
    near, w = (np.exp(-beta * town.d) for beta in (model.momentum.near.beta, town.beta))
    stale = np.zeros(len(y))

    def series(x):
        return x, np.minimum(x, 1), near @ x, x.sum(0, keepdims=True) + 0 * x

    for t in range(y.shape[1]):
        h = sum(g * y[:, t - lag] for lag, g in enumerate(reference.LAGS[:t], 1)) + 0 * town.mu
        rate = town.mu * FACTOR[t] + town.alpha * w @ h
        fade, x = np.exp(-np.arange(t)[::-1, None] / MEMORIES), []
        for past, now in zip(series(y[:, :t]), series(rate), strict=True):
            due = np.outer(now, FACTOR[:t] @ fade / FACTOR[t])
            surprise = np.log((past @ fade + 0.5) / (due + 0.5))
            x += [-np.diff(surprise), surprise[:, 1]]
        x = np.column_stack([*x, np.log(rate + 1e-6)])
        output = np.tanh(x @ net.inner + net.biases) @ net.outer + x @ net.linear + net.offset
        rates[:, t] = rate * np.exp(0.7 * 0.9**stale * (t > 0) * 3 * np.tanh(output / 3))
        y[:, t] = np.where(known[:, t], y[:, t], rates[:, t])
        stale = np.where(known[:, t], 0, stale + 1)
    return rates


def test_the_intensity_and_the_mean_ahead_match_a_loop_through_gaps(town, model):
    y, known = town.y[:, : STEPS + 5], np.ones((town.n_cells, STEPS + 5), bool)
    known[:, STEPS:] = False
    for gap in np.s_[:0], np.s_[:7, 40:44]:
        known[gap] = False
        past = mj.Counts(y[:, :STEPS], town.substrate, observed=known[:, :STEPS])
        found = np.hstack([model.intensity(past), mj.forecast_mean(model, past, 5)])
        np.testing.assert_allclose(found, corrected(town, model, y, known), rtol=1e-7)


def test_each_path_feeds_it_its_own_counts(town, model):
    y = town.y[:, :STEPS]
    forecast = mj.forecast_probabilistic_horizon(model, y, 3, key=KEY, n_paths=5)
    known = np.broadcast_to(np.arange(STEPS + 3) < STEPS, (town.n_cells, STEPS + 3))
    for rates, counts in zip(forecast.rates, forecast.samples, strict=True):
        whole = np.hstack([y, counts])
        linear, full = (
            np.asarray(own.intensity(whole))[:, STEPS:]
            for own in (with_fields(model, momentum=None), model)
        )
        np.testing.assert_allclose(rates, linear * (full / linear) ** 0.9 ** np.arange(3), 1e-7)
    np.testing.assert_allclose(forecast.mean, forecast.rates.mean(0), rtol=1e-6)
    np.testing.assert_allclose(forecast.mean[:, 0], corrected(town, model, whole, known)[:, STEPS])


def test_later_counts_never_move_an_earlier_rate(town, model):
    y = town.y[:, : STEPS + 3]
    changed = y + 9 * (np.arange(STEPS + 3) >= 30)
    before, after = (np.asarray(model.intensity(each)) for each in (y, changed))
    np.testing.assert_array_equal(before[:, :31], after[:, :31])
    assert (before[:, 31] != after[:, 31]).all()


def test_it_starts_at_one_and_has_true_gradients(town, model):
    y = town.y[:, : STEPS + 3]
    fresh, linear = (with_fields(model, momentum=x) for x in (mj.Momentum(weight=1), None))
    np.testing.assert_allclose(fresh.intensity(y), linear.intensity(y), rtol=1e-12)

    def value(weight):
        return eqx.tree_at(lambda m: m.momentum.weight, model, weight).log_likelihood(y)

    slope = (value(np.array(0.7001)) - value(np.array(0.6999))) / 0.0002
    assert jax.grad(value)(0.7) == pytest.approx(float(slope), rel=1e-5)
    assert mj.Likelihood(model, y)(model) == pytest.approx(float(value(np.array(0.7))), rel=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mj.Momentum(weight=1.5), "at most 1"),
        (lambda: mj.Momentum(eqx.nn.Linear(3, "scalar", key=KEY)), "25 features into one number"),
        (lambda: mj.Momentum(eqx.nn.Linear(25, 2, key=KEY)), "25 features into one number"),
        (lambda: True, "momentum is Momentum"),
    ],
)
def test_a_wrong_momentum_is_refused_with_its_remedy(town, make, message):
    with pytest.raises(mj.InputError, match=message):
        town.truth(momentum=make())


def test_a_file_keeps_it_and_asks_for_a_network_of_ones_own(town, model, tmp_path):
    y, path = town.y[:, : STEPS + 3], tmp_path / "town.motac"
    mj.save_model(model, path, history=y)
    jax.tree.map(np.testing.assert_array_equal, mj.load_model(path).model, model)

    def own(seed, activation=jax.nn.tanh):
        network = eqx.nn.MLP(25, "scalar", 3, 1, activation, key=jax.random.key(seed))
        return mj.Momentum(network, weight=0.5)

    mj.save_model(model := town.truth(momentum=own(0)), path, history=y)
    with pytest.raises(mj.InputError, match=r"momentum=Momentum\(MLP\(\.\.\.\)\)"):
        mj.load_model(path)
    with pytest.raises(mj.InputError, match="code or settings differ"):
        mj.load_model(path, momentum=own(0, jax.nn.relu))
    loaded = mj.load_model(path, momentum=own(1)).model
    np.testing.assert_allclose(loaded.intensity(y), model.intensity(y), rtol=1e-12)
