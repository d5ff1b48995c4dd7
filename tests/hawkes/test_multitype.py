"""Several types together equal their formulas, in the scan, in forecasts and in simulation."""

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from tests import reference

KEY, STEPS = jax.random.key(0), 40
RNG = np.random.default_rng(0)
RAIN = RNG.normal(size=STEPS + 7)
WEIGHTS = 0.5 * RNG.dirichlet(np.ones(len(mj.Drift.terms)))
BORROWED = RNG.uniform(0, 0.1, (3, 3, 2))  # by receiver, window and other type
RECORDED = np.arange(STEPS) % 11 != 5


def branching_matrix(crimes):
    blocks = [np.exp(-beta * crimes.town.d) for beta in crimes.betas]
    return np.block([[a * w for a in row] for row, w in zip(crimes.alpha, blocks, strict=True)])


@pytest.fixture(scope="module")
def drifting(crimes):
    baseline = mj.Baseline(per_step={"rain": RAIN}, coefficients={"rain": 0.4})
    drift = mj.Drift(WEIGHTS, prior_events=1.5, prior_rate=0.3, period=7, local_cycle=0.6)
    model = crimes.truth(baseline=baseline, drift=drift)
    return eqx.tree_at(lambda m: m._borrowed, model, BORROWED.reshape(3, -1))


@pytest.fixture(scope="module")
def by_loop(crimes, drifting):
    y = crimes.y[..., :STEPS]
    means = np.cumsum(y * RECORDED, -1) / np.cumsum(RECORDED)
    seen, rates = np.where(RECORDED, y, means), []
    for m, model in enumerate(drifting.models.values()):
        rest = [n for n in range(3) if n != m]
        others = [(seen[n], crimes.alpha[m, n], BORROWED[m, :, i]) for i, n in enumerate(rest)]
        given = crimes.town.d, y[m], model, reference.exponential(crimes.betas[m])
        factor = np.exp(0.4 * RAIN[:STEPS])
        rates.append(reference.drifting_intensity(*given, factor, 1.0, RECORDED, others))
    return np.array(rates)


def test_the_intensity_and_likelihood_equal_a_plain_loop(crimes, float64):
    y, model = crimes.y[..., :STEPS], crimes.truth()
    rates = np.stack([crimes.rates(y, t) for t in range(STEPS)], -1)
    np.testing.assert_allclose(model.intensity(y), rates, rtol=1e-12)
    np.testing.assert_allclose(model.intensity(crimes.counts(y)), rates, rtol=1e-12)
    expected = reference.log_probabilities(y, rates)[..., 3:].sum()
    assert model.log_likelihood(y, burn_in=3) == pytest.approx(expected, rel=1e-12)


def test_so_they_do_with_drift_and_gaps(crimes, drifting, by_loop, float64):
    found = drifting.intensity(crimes.y[..., :STEPS], observed=RECORDED)
    np.testing.assert_allclose(found, by_loop, rtol=1e-11)


def test_a_forecast_of_one_step_equals_it_too(crimes, drifting, by_loop):
    counts = crimes.counts(crimes.y[..., :STEPS], observed=RECORDED)
    forecaster = mj.HawkesForecaster(drifting)
    for stop in range(1, STEPS):
        ahead = forecaster.forecast(counts.window(0, stop), 1, key=KEY)
        means = [ahead.types[name].mean[:, 0] for name in crimes.types]
        np.testing.assert_allclose(means, by_loop[..., stop], rtol=1e-11)
        np.testing.assert_allclose(ahead.mean[:, 0], by_loop[..., stop].sum(0), rtol=1e-11)


def test_a_diagonal_matrix_leaves_each_type_as_it_is_alone(crimes, float64):
    model, y = crimes.truth(np.diag([0.1, 0.05, 0.02])), crimes.y[..., :STEPS]
    alone = [own.intensity(y[m]) for m, own in enumerate(model.models.values())]
    np.testing.assert_allclose(model.intensity(y), alone, rtol=1e-12)


def test_stability_is_that_of_the_whole_matrix(crimes, float64):
    model, blocks = crimes.truth(), branching_matrix(crimes)
    assert model.spectral_radius() == pytest.approx(np.abs(np.linalg.eigvals(blocks)).max())
    widest = blocks.reshape(3, 24, 3, 24).sum(3).max(1)
    assert model.branching_bound() == pytest.approx(np.abs(np.linalg.eigvals(widest)).max())
    assert model.spectral_radius() < model.branching_bound()


def test_stability_on_more_cells_than_a_dense_solver_takes():
    d = reference.travel_times(200, np.random.default_rng(0))
    own = mj.RoadHawkes(mj.Substrate.from_travel_times(d), kernel=mj.ExponentialKernel(0.02))
    alpha = [[0, 0.04], [0.01, 0]]
    radius = np.abs(np.linalg.eigvals(np.kron(alpha, np.exp(-0.02 * d)))).max()
    found = mj.MultitypeHawkes({"a": own, "b": own}, alpha).spectral_radius()
    assert found == pytest.approx(radius, rel=1e-5)


@pytest.mark.slow
def test_types_that_are_stable_alone_can_explode_together(crimes):
    model = crimes.truth([[0, 2, 0], [2, 0, 0], [0, 0, 0]])
    with pytest.raises(mj.ExplosiveError, match="branching bound"):
        model.simulate(400, key=KEY)


@pytest.mark.slow
def test_the_mean_feeds_every_type_back(crimes, float64):
    y = np.pad(crimes.y[..., :STEPS].astype(float), ((0, 0), (0, 0), (0, 6)))
    for t in range(STEPS, STEPS + 6):
        y[..., t] = crimes.rates(y, t)
    ahead = crimes.truth().forecast(crimes.y[..., :STEPS], 6, key=KEY, n_paths=3)
    means = [ahead.types[name].mean for name in crimes.types]
    np.testing.assert_allclose(means, y[..., STEPS:], rtol=1e-11)
    # Each path's rates follow from its own counts of all the types.
    y[..., STEPS:] = [ahead.types[name].samples[1] for name in crimes.types]
    rates = np.stack([crimes.rates(y, t) for t in range(STEPS, STEPS + 6)], -1)
    np.testing.assert_allclose([ahead.types[k].rates[1] for k in crimes.types], rates, rtol=1e-11)
    np.testing.assert_array_equal(ahead.samples[1], y[..., STEPS:].sum(0))


@pytest.mark.slow
def test_with_drift_the_mean_is_that_of_the_paths(crimes, drifting, by_loop, float64):
    past = {"y": crimes.y[..., : STEPS - 1], "observed": RECORDED[:-1]}
    ahead = drifting.forecast(horizon=5, key=KEY, n_paths=5000, **past)
    for own, first in zip(map(ahead.types.get, crimes.types), by_loop[..., -1], strict=True):
        np.testing.assert_allclose(own.mean[:, 0], first, rtol=1e-10)
        errors = own.rates.std(0)[:, 1:] / np.sqrt(5000)
        assert np.abs((own.rates.mean(0) - own.mean)[:, 1:] / errors).max() < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("drift", [None, mj.Drift(WEIGHTS)])
def test_a_simulation_has_the_stationary_mean(crimes, drift):
    model = crimes.truth(drift=drift)
    model = eqx.tree_at(lambda m: m._borrowed, model, BORROWED.reshape(3, -1))
    stationary = np.linalg.solve(np.eye(72) - branching_matrix(crimes), crimes.mu.ravel())
    draws = jax.vmap(lambda key: model.simulate(500, key=key))(jax.random.split(KEY, 64))
    means = np.asarray(draws)[..., 100:].mean(-1).reshape(64, -1)
    assert np.abs((means.mean(0) - stationary) / (means.std(0) / 8)).max() < 4.5


@pytest.mark.slow
def test_gradients_under_jit(crimes, float64):
    y, model = crimes.y[..., :STEPS], crimes.truth(crimes.alpha + 0.01)

    def value(model, y):
        return model.log_likelihood(y) + model.branching_bound()

    found = jax.jit(jax.grad(value))(model, y).alpha
    for at in np.ndindex(3, 3):
        step = np.zeros((3, 3))
        step[at] = 1e-6
        up, down = (value(crimes.truth(model.alpha + x), y) for x in (step, -step))
        assert found[at] == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_bad_input_is_explained(town, crimes):
    model = town.model()
    with pytest.raises(mj.InputError, match="two or more names"):
        mj.MultitypeHawkes({"a": model})
    with pytest.raises(mj.InputError, match="a row for each receiving type"):
        mj.MultitypeHawkes({"a": model, "b": model}, [0.1, 0.1])
    with pytest.raises(mj.InputError, match="non-negative"):
        mj.MultitypeHawkes({"a": model, "b": model}, [[0.1, -1], [0, 0]])
    other = mj.RoadHawkes(mj.Substrate.from_travel_times(2 * town.d))
    with pytest.raises(mj.InputError, match="different substrates"):
        mj.MultitypeHawkes({"a": model, "b": other})
    with pytest.raises(mj.InputError, match=r"\(types, cells, steps\)"):
        crimes.truth().intensity(town.y)
    with pytest.raises(mj.InputError, match="theft, battery, assault, but the counts have none"):
        crimes.truth().intensity(mj.Counts(town.y, town.substrate))


def test_the_mean_ahead_of_each_type_matches_a_loop(crimes, float64):
    y = np.pad(1.0 * crimes.y[..., :STEPS], ((0, 0), (0, 0), (0, 4)))
    for t in range(STEPS, STEPS + 4):
        y[..., t] = crimes.rates(y, t)
    found = mj.forecast_mean(crimes.truth(), crimes.y[..., :STEPS], 4)
    np.testing.assert_allclose(found, y[..., STEPS:], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "negbin", "drift", "gaps"])
def test_a_likelihood_of_types_has_the_scans_value_and_gradient(crimes, drifting, float64, case):
    family = mj.NegativeBinomial(2.0) if case == "negbin" else None
    model = drifting if case == "drift" else crimes.truth(family=family)
    y, options = crimes.y[..., :STEPS], {"burn_in": 2}
    options["observed"] = RECORDED if case == "gaps" else None
    likelihood = mj.Likelihood(model, y, **options)
    assert (likelihood.path == "scan") == (case == "gaps")
    found, expected = (
        eqx.filter_jit(eqx.filter_value_and_grad(each))(model)
        for each in (likelihood, lambda model: model.log_likelihood(y, **options))
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9), found, expected)
    with pytest.raises(mj.InputError, match="prepared for the types"):
        likelihood(model.models["theft"])
