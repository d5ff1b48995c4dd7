"""NUTS over a `Likelihood`, and forecasts that mix over models."""

import jax
import numpy as np
import pytest
from scipy import stats

import motac_jax as mj

KEY = jax.random.key(0)


@pytest.mark.slow
def test_a_mixture_of_models_is_the_mixture_of_their_distributions(town):
    rates, kappas, counts = np.array([0.5, 6.0]), np.array([0.7, 30.0]), np.arange(400)
    models = [
        town.truth(mu=r, alpha=0, family=mj.NegativeBinomial(k))
        for r, k in zip(rates, kappas, strict=True)
    ]
    ahead = mj.forecast_mixture(models, town.y, 2, key=KEY, paths_each=3)
    mass = stats.nbinom.pmf(counts[:, None], kappas, kappas / (kappas + rates)).mean(1)
    cdf, y = mass.cumsum(), np.full((24, 2), 4)
    assert ahead.samples.shape == (6, 24, 2)
    np.testing.assert_allclose(ahead.mean, mass @ counts, rtol=1e-6)
    np.testing.assert_allclose(ahead.variance, mass @ counts**2 - (mass @ counts) ** 2, rtol=1e-5)
    np.testing.assert_allclose(ahead.log_prob(y), np.log(mass[4]), rtol=1e-5)
    np.testing.assert_allclose(mj.crps(ahead, y), ((cdf - (counts >= 4)) ** 2).sum(), rtol=1e-5)
    np.testing.assert_array_equal(
        ahead.quantile([0.3, 0.9999])[:, 0, 0], cdf.searchsorted([0.3, 0.9999])
    )
    with pytest.raises(mj.InputError, match="all of one family"):
        mj.forecast_mixture([*models, town.truth()], town.y, 2, key=KEY)


@pytest.mark.slow
def test_nuts_agrees_with_the_fit_and_widens_the_forecast(town, float64):
    import numpyro
    from numpyro import distributions, infer

    def model_at(mu, alpha, beta):
        return town.model(mu=mu, alpha=alpha, kernel=mj.ExponentialKernel(beta))

    def posterior(likelihood):
        mu = numpyro.sample("mu", distributions.HalfNormal(20.0).expand([24]))
        alpha, beta = (numpyro.sample(n, distributions.HalfNormal(1.0)) for n in ("alpha", "beta"))
        numpyro.factor("counts", likelihood(model_at(mu, alpha, beta)))

    y = town.draw(0, factor=20.0)
    result = mj.fit(town.model(), y)
    start = infer.init_to_value(values={"mu": result.model.mu, **result.parameters})
    nuts = infer.NUTS(posterior, init_strategy=start)
    chain = infer.MCMC(nuts, num_warmup=200, num_samples=1600, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):
        chain.run(KEY, mj.Likelihood(result.model, y))
    draws = jax.tree.map(np.asarray, chain.get_samples())
    assert not chain.get_extra_fields()["diverging"].any()
    for name, estimate in result.estimates.items():
        assert draws[name].mean() == pytest.approx(estimate.value, abs=0.5 * estimate.se)
        assert draws[name].std() == pytest.approx(estimate.se, rel=0.25)
    np.testing.assert_allclose(draws["mu"].std(0), result.mu_standard_errors, rtol=0.25)

    models = map(model_at, *(draws[name][::4] for name in ("mu", "alpha", "beta")))
    mixed = mj.forecast_mixture(models, y, 1, key=KEY)
    np.testing.assert_allclose(mixed.mean, mj.forecast_mean(result.model, y, 1), rtol=0.02)
    assert (mixed.variance > mixed.mean).all()
