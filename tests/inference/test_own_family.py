"""A family that the package has never seen is fitted, forecast, backtested and saved."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import nbinom, poisson
from scipy import optimize, stats

import motac_jax as mj
from motac_jax.probability.sums import sum_quantiles
from tests import reference
from tests.reference import LAGS

KEY = jax.random.key(0)
AXIS = mj.TimeAxis("2024-01-01")
SHARE = 0.3


class ZeroInflated(mj.Family):
    """No event with the chance `share`, and otherwise a Poisson count at the rate."""

    share: jax.Array

    def log_prob(self, y, rate):
        counted = jnp.log1p(-self.share) + poisson.logpmf(y, rate)
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(self.share), counted), counted)

    def sample(self, key, rate):
        first, second = jax.random.split(key)
        is_zero = jax.random.bernoulli(first, self.share, rate.shape)
        return jnp.where(is_zero, 0, jax.random.poisson(second, rate))

    def domains(self, reach):
        return {"share": mj.Domain(0, 1, scale=0.1, search=(1e-6, 0.99))}


class OwnNegativeBinomial(mj.Family):
    """It declares no domain, and its mean is its rate."""

    log_kappa: jax.Array

    def log_prob(self, y, rate):
        kappa = jnp.exp(self.log_kappa)
        return nbinom.logpmf(y, kappa, kappa / (kappa + rate))

    def sample(self, key, rate):
        return mj.NegativeBinomial(jnp.exp(self.log_kappa)).sample(key, rate)


def masses(k, rate, share=SHARE):
    return (1 - share) * stats.poisson.pmf(k, rate) + share * (k == 0)


@pytest.fixture(scope="module")
def truth(town):
    return town.truth(mu=8 * town.mu, family=ZeroInflated(jnp.array(SHARE)))


@pytest.fixture(scope="module")
def counts(town):
    rng, y = np.random.default_rng(0), np.zeros((24, 3 + 400), int)
    w = np.exp(-town.beta * town.d)
    for t in range(400):
        rate = 8 * town.mu + town.alpha * w @ (y[:, t : t + 3] @ LAGS[::-1])
        y[:, t + 3] = rng.poisson(rate) * (rng.random(24) >= SHARE)
    return mj.Counts(y[:, 3:], town.substrate, AXIS)


@pytest.mark.slow
def test_the_fit_is_scipys_and_has_its_curvature(town, counts):
    y = counts.values
    history = sum(g * np.pad(y, ((0, 0), (lag + 1, 0)))[:, :400] for lag, g in enumerate(LAGS))

    def loss(p):
        rates = p[3:, None] + p[0] * np.exp(-p[1] / 100 * town.d) @ history
        return -np.log(masses(y, rates, p[2])).sum()

    result = mj.fit(town.model(family=ZeroInflated(jnp.array(0.1))), counts)
    found, errors = (
        np.array([each["alpha"], 100 * each["beta"], each["share"]])
        for each in (result.parameters, result.standard_errors)
    )
    at, bounds = (
        np.r_[found, result.model.mu],
        [(1e-6, None)] * 2 + [(1e-6, 0.9)] + [(1e-6, None)] * 24,
    )
    assert result.converged
    assert result.log_likelihood == pytest.approx(-loss(at), rel=1e-10)
    assert optimize.minimize(loss, 0.9 * at, bounds=bounds, tol=1e-12).fun > loss(at) - 1e-5
    steps = 1e-3 * np.diag(at)
    hessian = [
        [loss(at + a + b) - loss(at + a - b) - loss(at - a + b) + loss(at - a - b) for a in steps]
        for b in steps
    ]
    expected = 2e-3 * at * np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(errors, expected[:3], rtol=0.01)
    np.testing.assert_allclose(result.mu_standard_errors, expected[3:], rtol=0.05)
    assert str(result).startswith("ZeroInflated Hawkes fit")


@pytest.mark.slow
@pytest.mark.parametrize("drift", [False, True])
def test_it_is_fitted_forecast_and_backtested(town, counts, drift, float64):
    forecaster = mj.HawkesForecaster(town.model(family=ZeroInflated(jnp.array(0.1))), drift=drift)
    fitted = forecaster.fit(counts)
    assert fitted.converged
    assert fitted.result.log_likelihood == pytest.approx(
        float(fitted.model.log_likelihood(counts)), rel=1e-10
    )
    for name, true in ("share", SHARE), ("alpha", town.alpha):
        value, se, *_ = fitted.result.estimates[name]
        assert abs(value - true) < 3 * se < true
    assert fitted.describe()["family"] == "ZeroInflated"
    ahead = fitted.forecast(counts, 3, key=KEY)
    assert ahead.samples.mean() == pytest.approx(ahead.mean.mean(), rel=0.05)

    models = {"own": forecaster, "poisson": mj.HawkesForecaster(town.model(), drift=drift)}
    for horizon in 1, 3:
        scores = mj.backtest(counts, models, holdout=60, horizon=horizon, stride=horizon).scores
        own, plain = (scores.filter(model=name).row(0, named=True) for name in models)
        assert own["log_score"] < plain["log_score"] - 0.05
        assert own["crps"] < plain["crps"]
        assert own["expected"] == pytest.approx(own["events"], rel=0.1)
        assert own["adjusted_coverage"] == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"drift": False, "path": "sparse"}, {"drift": True}, {"mu_laplacian": 5.0}]
)
def test_the_general_path_agrees_with_the_special_case(town, options):
    counts = mj.Counts(
        town.draw(0, kappa=1.5, factor=3.0), town.substrate, observed=np.arange(400) % 50 != 7
    )
    own, built_in = (
        mj.HawkesForecaster(town.model(family=family), **options).fit(counts).result
        for family in (OwnNegativeBinomial(jnp.array(0.0)), mj.NegativeBinomial())
    )
    assert own.converged
    assert own.log_likelihood == pytest.approx(built_in.log_likelihood, abs=0.05)
    value, se, *_ = built_in.estimates["dispersion"]
    assert np.exp(own.parameters["log_kappa"]) == pytest.approx(value, abs=0.1 * se)
    assert own.standard_errors["log_kappa"] == pytest.approx(se / value, rel=0.02)
    assert own.standard_errors["alpha"] == pytest.approx(
        built_in.standard_errors["alpha"], rel=0.02
    )


def test_a_forecasts_distribution_and_scores_are_sums_of_its_probabilities(truth):
    rates, k = np.random.default_rng(0).gamma(1, [[0.3], [3], [30]], (5, 3, 2)), np.arange(400)
    forecast = mj.Forecast((1 - SHARE) * rates.mean(0), rates, family=truth.family)
    y, p = np.array([[0, 1], [5, 0], [40, 9]]), masses(k, rates[..., None]).mean(0)
    cdf, at = p.cumsum(-1), k == y[..., None]
    np.testing.assert_allclose(forecast.p_any, 1 - p[..., 0], rtol=1e-6)
    np.testing.assert_allclose(forecast.variance, p @ k**2 - (p @ k) ** 2, rtol=1e-6)
    np.testing.assert_allclose(forecast.cdf(y).ravel(), cdf[at], rtol=1e-6)
    np.testing.assert_allclose(mj.log_score(forecast, y).ravel(), -np.log(p[at]), rtol=1e-6)
    expected = ((cdf - (y[..., None] <= k)) ** 2).sum(-1)
    np.testing.assert_allclose(mj.crps(forecast, y), expected, rtol=1e-6)
    for level in 0.2, 0.95:
        np.testing.assert_array_equal(forecast.quantile(level), (cdf < level).sum(-1))
    both = [np.convolve(*masses(k, each[:, None]))[:400] for each in rates[:, 1]]
    expected = (np.mean(both, 0).cumsum()[:, None] < [0.05, 0.95]).sum(0)
    found = sum_quantiles(forecast, [0.05, 0.95], [[0, 1, 0]], [slice(None)])[:, 0, 0]
    np.testing.assert_allclose(found, expected, atol=1)


@pytest.mark.slow
def test_means_gaps_and_draws_follow_the_familys_mean(town, truth, counts, float64):
    y, kernel = np.c_[counts.values, np.zeros((24, 4))], reference.exponential(town.beta)
    observed = (np.arange(404) < 400) & (np.arange(404) != 398)
    thinned = (1 - SHARE) * truth.mu, (1 - SHARE) * town.alpha
    expected = reference.intensity(town.d, y, *thinned, kernel, LAGS, observed=observed)[:, 400:]
    options = {"observed": observed[:400]}
    np.testing.assert_allclose(mj.forecast_mean(truth, counts, 4, **options), expected, rtol=1e-6)
    ahead = mj.forecast_probabilistic_horizon(truth, counts, 4, key=KEY, n_paths=2000, **options)
    np.testing.assert_allclose(ahead.mean, expected, rtol=1e-6)
    errors = (ahead.samples.mean(0) - expected) / np.sqrt(ahead.variance / 2000)
    assert np.abs(errors).max() < stats.norm.isf(1e-3 / errors.size)
    simulated = np.asarray(truth.simulate(400, key=KEY))
    chance = masses(0, np.asarray(truth.intensity(simulated)))
    assert abs(((simulated == 0) - chance).sum()) < 4 * np.sqrt((chance * (1 - chance)).sum())


@pytest.mark.slow
def test_the_likelihood_a_mixture_and_several_types_take_it(town, truth, counts, float64):
    likelihood = mj.Likelihood(truth, counts)
    found, expected = (
        jax.value_and_grad(score)(truth)
        for score in (likelihood, lambda m: m.log_likelihood(counts))
    )
    assert likelihood.path == "tiles"
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), found, expected)

    models = [eqx.tree_at(lambda m: m.family.share, truth, jnp.array(x)) for x in (0.1, 0.5)]
    mixture = mj.forecast_mixture(models, counts, 1, key=KEY, paths_each=2)
    zero = np.mean([masses(0, mixture.rates[0], share) for share in (0.1, 0.5)], 0)
    np.testing.assert_allclose(mixture.p_any, 1 - zero, rtol=1e-6)

    both = mj.MultitypeHawkes({"a": truth, "b": town.truth()})
    total = both.forecast(np.array([counts.values, town.y]), 1, key=KEY)
    np.testing.assert_allclose(
        total.variance, sum(x.variance for x in total.types.values()), rtol=1e-6
    )


def test_a_saved_model_needs_the_familys_code(truth, counts, tmp_path):
    mj.save_model(truth, path := tmp_path / "own.motac", history=counts)
    with pytest.raises(mj.InputError, match=r"family=ZeroInflated\("):
        mj.load_model(path)
    assert mj.load_model(
        path, family=ZeroInflated(jnp.array(0.9))
    ).model.family.share == np.float32(SHARE)

    class Other(ZeroInflated):
        def log_prob(self, y, rate):
            return super().log_prob(y, 2 * rate)

    with pytest.raises(mj.InputError, match="differ from those fitted"):
        mj.load_model(path, family=Other(jnp.array(0.9)))


def test_a_family_that_is_no_distribution_is_explained(town):
    class Unsampled(mj.Family):
        def log_prob(self, y, rate):
            return poisson.logpmf(y, rate)

    class Unnormalised(ZeroInflated):
        def log_prob(self, y, rate):
            return y * jnp.log(rate) - rate

    class Summed(ZeroInflated):
        def log_prob(self, y, rate):
            return poisson.logpmf(y, rate).sum()

    for family, message in (
        (mj.Family(), "needs both log_prob"),
        (Unsampled(), "needs both log_prob"),
        (Unnormalised(jnp.array(0.1)), "with -log y!"),
        (Summed(jnp.array(0.1)), "do not sum"),
    ):
        with pytest.raises(mj.InputError, match=message):
            town.model(family=family)


def test_the_built_in_families_are_distributions_too():
    y, rate, kappa = np.array([[0, 3], [1, 7]]), np.array([[0.5, 2], [1, 4]]), np.array([0.5, 3])
    np.testing.assert_allclose(mj.Poisson().log_prob(y, rate), stats.poisson.logpmf(y, rate), 1e-5)
    expected = reference.log_probabilities(y, rate, kappa)
    np.testing.assert_allclose(mj.NegativeBinomial(kappa).log_prob(y, rate), expected, 1e-5)


def test_a_file_of_format_6_still_gives_its_forecast():
    """That format's first release wrote it, from synthetic data. Never rewrite it."""
    path = Path(__file__).parents[1] / "storage" / "format_6" / "own-family.motac"
    saved = mj.load_model(path, family=ZeroInflated(jnp.array(0.9)))
    rates = np.array([1.0, 2.0]) + 0.25 * np.array([[1, np.exp(-1)], [np.exp(-1), 1]]) @ [4, 1]
    np.testing.assert_allclose(saved.forecast(1, key=KEY).mean[:, 0], 0.7 * rates, rtol=1e-6)
