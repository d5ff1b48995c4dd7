"""The default forecaster on synthetic waves, which have momentum, and on counts that have none."""

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference.momentum import sample
from motac_jax.inference.results.result import record_of
from motac_jax.models.forecaster import Step

KEY, TRAIN = jax.random.key(0), 300


def waves(town, seed, steps=400):
    """The log of the level is a damped oscillation, so a rise goes on and then turns."""
    rng, level = np.random.default_rng(seed), [0.0, 0.0]
    for _ in range(steps - 2):
        level.append(1.85 * level[-1] - 0.92 * level[-2] + rng.normal(0, 0.1))
    mean = 40 * np.outer(town.mu, np.exp(level))
    return mj.Counts(rng.poisson(rng.gamma(10, mean / 10)), town.substrate)


def deviance(y, means):
    return np.sum(means - y + y * np.log(np.maximum(y, 1) / means))


@pytest.fixture(scope="module")
def counts(town):
    return waves(town, 0)


@pytest.fixture(scope="module")
def fitted(counts):
    return mj.HawkesForecaster().fit(counts.window(0, TRAIN))


def test_a_sample_of_rows_has_unbiased_sums(monkeypatch):
    monkeypatch.setattr(sample, "SIZE", 2000)
    rng = np.random.default_rng(0)
    means = rng.lognormal(-2, 2, 40_000)
    rows = sample.Rows(means[:, None], means, 1.0 * rng.poisson(means), means, means)
    kept = sample.sampled(map(rows.only, np.arange(len(means)).reshape(40, -1)), 0.5)
    assert len(kept.means) == 2000
    assert kept.times @ kept.counts == pytest.approx(rows.counts.sum(), rel=0.05)
    assert kept.times @ kept.means == pytest.approx(means.sum(), rel=0.05)


@pytest.mark.slow
def test_it_improves_held_out_forecasts_of_waves_at_every_step_ahead(counts, fitted):
    linear = mj.HawkesForecaster(auto=("family", "annual")).fit(counts.window(0, TRAIN))
    origins, losses = range(TRAIN, counts.n_steps - 4, 3), []
    y = np.array([counts.values[:, t : t + 4] for t in origins])
    for each in fitted, linear:
        means = np.array([each.forecast(counts.window(0, t), 4, key=KEY).mean for t in origins])
        losses.append(np.array([deviance(y[..., h], means[..., h]) for h in range(4)]))
    assert (losses[0] < 0.9 * losses[1]).all()
    for name in "alpha", "beta":
        np.testing.assert_array_equal(fitted.result.estimates[name], linear.result.estimates[name])
    assert fitted.result.shares == linear.result.shares
    about = fitted.describe()["momentum"]
    assert about["weight"] > 0.5
    assert f"changes an expected count by {about['change']:.0%}" in " ".join(fitted.result.findings)


@pytest.mark.slow
def test_a_backtest_of_one_step_follows_the_same_rates_and_a_file_keeps_them(
    counts, fitted, tmp_path
):
    with jax.enable_x64(True):
        rates = np.asarray(fitted.model.intensity(counts))
    follower = fitted.follow(counts.window(0, TRAIN), 3)
    means = [next(follower).mean]
    means += [follower.send(Step(y, y >= 0, {})).mean for y in counts.values.T[TRAIN : TRAIN + 2]]
    np.testing.assert_allclose(np.hstack(means), rates[:, TRAIN : TRAIN + 3], rtol=1e-6)
    mj.save_model(fitted, tmp_path / "waves.motac")
    again = mj.load_model(tmp_path / "waves.motac").forecast(1, key=KEY)
    np.testing.assert_allclose(again.mean, means[0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::motac_jax.MotacWarning")
def test_it_does_not_run_away_from_the_steepest_rise(counts, fitted):
    totals = counts.values.sum(0)
    steepest = 20 + int(np.argmax(totals[20:TRAIN] - totals[17 : TRAIN - 3]))
    forecast = fitted.forecast(counts.window(0, steepest + 1), 200, key=KEY)
    assert np.median(forecast.samples.sum(1), axis=0).max() < 3 * totals.max()


@pytest.mark.slow
def test_a_network_of_ones_own_is_trained(town, counts):
    network = eqx.nn.MLP(len(mj.Momentum.features), "scalar", 8, 1, jax.nn.tanh, key=KEY)
    model = mj.RoadHawkes(town.substrate, momentum=mj.Momentum(network))
    own = mj.HawkesForecaster(model, auto="family").fit(counts.window(0, TRAIN))
    assert isinstance(own.model.momentum.network, eqx.nn.MLP)
    y = counts.values[:, TRAIN:]
    found, linear = (
        deviance(y, np.asarray(each.intensity(counts))[:, TRAIN:])
        for each in (own.model, record_of(own.result).linear.model)
    )
    assert found < 0.9 * linear


@pytest.mark.slow
def test_it_is_left_out_where_the_model_is_linear_and_the_mean_stays_exact(town):
    """A gain of 1.5 standard errors comes by chance in about one record of 15."""
    records = [mj.Counts(town.draw(n, kappa=0.7, steps=TRAIN), town.substrate) for n in range(12)]
    fits = [(own, mj.HawkesForecaster().fit(own)) for own in records]
    assert all(fit.describe()["momentum"]["change"] < 0.05 for _, fit in fits)
    without = [(own, fit) for own, fit in fits if not fit.model.momentum.weight]
    assert len(without) >= 10
    counts, fitted = without[0]
    assert "Momentum was left out" in " ".join(fitted.result.findings)
    exact = mj.forecast_mean(fitted.model, counts, 5)
    np.testing.assert_allclose(fitted.forecast(counts, 5, key=KEY).mean, exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::motac_jax.MotacWarning")
def test_it_is_learnt_through_gaps_missed_events_and_types(town, counts):
    rng = np.random.default_rng(0)
    seen = rng.random(counts.shape) > 0.05
    types = {
        name: mj.Counts(rng.binomial(own.values, 0.7) * seen, town.substrate, observed=seen)
        for name, own in {"a": counts, "b": waves(town, 1)}.items()
    }
    both = mj.Counts.of_types(types)
    fitted = mj.HawkesForecaster(detection_probability=0.7).fit(both)
    assert all(own.momentum.weight > 0.3 for own in fitted.model.models.values())
    mean = fitted.forecast(both, 2, key=KEY).mean[:, 0].sum()
    assert mean == pytest.approx(both.values[:, -1].sum(), rel=0.5)


@pytest.mark.parametrize(
    ("change", "words"),
    [(1, None), (2, "growing: the last 14 days were"), (0.5, "falling: the last 14 days were")],
)
def test_the_summary_says_when_the_area_is_growing_or_falling(town, change, words):
    level = np.where(np.arange(500) < 486, 1, change)
    y = np.random.default_rng(0).poisson(50 * town.mu[:, None] * level)
    counts = mj.Counts(y, town.substrate, mj.TimeAxis("2024-01-01"))
    findings = mj.HawkesForecaster().reserve(512).fit(counts).result.findings
    said = [line for line in findings if line.startswith("The whole area is")]
    share = abs(y[:, -14:].sum() / y[:, -28:-14].sum() - 1)
    assert [f"{words} {share:.0%}" in line for line in said] == [True] * bool(words)
