"""Intervals for sums hold when places have busy and quiet steps together."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import signal, stats

import motac_jax as mj
from motac_jax.models.by_type import ByType

KEY, AXIS, TRAIN = jax.random.key(0), mj.TimeAxis("2024-01-01"), 500


def drawn(town, size, steps, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(20 * town.mu[:, None] * rng.lognormal(0, size, steps))


def coverage(fitted, counts, span, n_origins):
    """How often the total's 90% interval holds, with ties shared out."""
    held = []
    for origin in range(TRAIN, TRAIN + n_origins * span, span):
        ahead = fitted.forecast(counts.window(0, origin), span, key=jax.random.key(origin))
        sums, truth = ahead.samples.sum((1, 2)), counts.values[:, origin : origin + span].sum()
        held.append(abs(stats.percentileofscore(sums, truth, "mean") - 50) < 45)
    return np.mean(held)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 0.2])
def test_the_default_forecasters_total_holds(town, size):
    counts = mj.Counts(drawn(town, size, 1000), town.substrate, AXIS)
    fitted = mj.HawkesForecaster().fit(counts.window(0, TRAIN))
    assert np.hypot(fitted.model.shocks.passing, fitted.model.shocks.lasting) == pytest.approx(
        size, abs=0.03
    )
    assert ("busy and quiet times together" in str(fitted.result)) == bool(size)
    assert 0.85 <= coverage(fitted, counts, 1, 500) <= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("baseline", [mj.CellMean, mj.SeasonalMean, mj.MovingAverage])
@pytest.mark.parametrize("span", [1, 7])
def test_a_baselines_total_holds_when_the_level_wanders_too(town, baseline, span):
    held = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        level = signal.lfilter([0.03], [1, -0.97], rng.normal(size=TRAIN + 140))
        y = rng.poisson(20 * town.mu[:, None] * rng.lognormal(level, 0.1))
        counts = mj.Counts(y, town.substrate, AXIS)
        held.append(coverage(baseline().fit(counts.window(0, TRAIN)), counts, span, 20))
    assert 0.82 <= np.mean(held) <= 0.97


def test_a_baseline_samples_only_with_a_key_and_its_counts_stay_poisson(town):
    counts = mj.Counts(drawn(town, 0.2, 200), town.substrate)
    fitted = mj.CellMean(n_paths=30).fit(counts)
    assert fitted.forecast(counts, 2).samples is None
    ahead = fitted.forecast(counts, 2, key=KEY)
    assert (ahead.samples.shape, ahead.dispersion) == ((30, 24, 2), None)
    np.testing.assert_array_equal(ahead.samples, fitted.forecast(counts, 2, key=KEY).samples)


@pytest.mark.slow
@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("forecaster", [mj.HawkesForecaster(n_paths=2000), ByType(mj.CellMean())])
def test_types_move_together_on_the_paths_only_if_they_do(town, forecaster, together):
    rng = np.random.default_rng(0)
    factors = rng.lognormal(0, 0.3, (1 if together else 2, 1, TRAIN))
    y = rng.poisson(20 * town.mu[:, None] * factors, (2, 24, TRAIN))
    counts = mj.Counts.of_types(
        {k: mj.Counts(x, town.substrate) for k, x in zip("ab", y, strict=True)}
    )
    ahead = forecaster.fit(counts).forecast(counts, 1, key=KEY)
    found = np.corrcoef([own.samples.sum((1, 2)) for own in ahead.types.values()])[0, 1]
    assert found == pytest.approx(np.corrcoef(y.sum(1))[0, 1], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("family", [mj.Poisson(), mj.NegativeBinomial(3.0)])
def test_shocks_leave_the_mean_exact_and_each_count_as_its_paths_have_it(town, family):
    model = town.truth(family=family, drift=mj.Drift(), shocks=mj.Shocks(0.3, 0.2, 0.1))
    y, n = 5 * town.y, 20_000
    ahead = mj.forecast_probabilistic_horizon(model, y, 6, key=KEY, n_paths=n)
    calm = eqx.tree_at(lambda m: m.shocks, model, mj.Shocks())
    np.testing.assert_allclose(ahead.mean, mj.forecast_mean(calm, y, 6), rtol=1e-5)
    totals = ahead.samples.sum(1)
    assert np.abs((totals.mean(0) - ahead.mean.sum(0)) / totals.std(0) * n**0.5).max() < 4
    np.testing.assert_allclose(ahead.samples.var(0).sum(0), ahead.variance.sum(0), rtol=0.06)


def test_a_forecast_with_shocks_can_be_traced_and_saved(town, tmp_path):
    model = town.truth(shocks=mj.Shocks(0.3, 0.2, 0.1))

    def samples(model):
        return mj.forecast_probabilistic_horizon(model, town.y, 3, key=KEY, n_paths=20).samples

    mj.save_model(model, tmp_path / "m.motac")
    np.testing.assert_array_equal(
        samples(mj.load_model(tmp_path / "m.motac").model), samples(model)
    )
    assert (jax.jit(samples)(model) == samples(model)).mean() > 0.99


def test_a_fit_finds_the_shock_that_a_simulation_had(town):
    y = town.truth(mu=20 * town.mu, shocks=mj.Shocks(0.2)).simulate(1500, key=KEY)
    assert mj.fit(town.model(shocks=mj.Shocks()), y).model.shocks.passing == pytest.approx(0.2, 0.1)
    assert mj.fit(town.model(), y).model.shocks is None


@pytest.mark.slow
def test_models_with_and_without_shocks_mix(town):
    models = [town.truth(shocks=mj.Shocks(0.5)), town.truth()]
    mixed = mj.forecast_mixture(models, town.y, 1, key=KEY)
    each = [mj.HawkesForecaster(model).forecast(town.y, 1, key=KEY).p_any for model in models]
    np.testing.assert_allclose(mixed.p_any, np.mean(each, 0), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [None, 4.0])
def test_standard_errors_allow_for_shocks(town, kappa):
    scores, forecaster = [], mj.HawkesForecaster().reserve(TRAIN)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        own = np.ones((24, TRAIN)) if kappa is None else rng.gamma(kappa, 1 / kappa, (24, TRAIN))
        y = rng.poisson(20 * town.mu[:, None] * rng.lognormal(0, 0.25, TRAIN) * own)
        estimates = forecaster.fit(mj.Counts(y, town.substrate, AXIS)).result.estimates
        scores += [x.value / x.se for name, x in estimates.items() if name.startswith("weekday")]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)
