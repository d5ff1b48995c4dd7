"""What was not recorded enters the history as its expected count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import motac_jax as mj
from motac_jax.inference.results.result import record_of
from tests import reference
from tests.reference import LAGS

KEY = jax.random.key(0)
RUNS = np.arange(400) % 20 >= 6
BY_CELL = (np.arange(400)[None] + 5 * np.arange(24)[:, None]) % 40 >= 12


def test_traced_masks_and_whatever_they_hide_give_the_loops_value(town, float64):
    model, by_jit = town.truth(), jax.jit(lambda m, y, seen: m.log_likelihood(y, observed=seen))
    expected = town.log_likelihood(model, town.y, observed=BY_CELL)
    for hidden in np.nan, 0.0, 99.0:
        y = np.where(BY_CELL, town.y, hidden)
        assert by_jit(model, y, BY_CELL) == pytest.approx(expected, rel=1e-12)
        assert model.log_likelihood(y, observed=BY_CELL) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("observed", [np.arange(400) < 397, BY_CELL])
def test_a_forecast_goes_on_from_the_expected_counts(town, observed, float64):
    longer, seen = np.c_[town.y, np.zeros((24, 2))], np.zeros((24, 402), bool)
    seen[:, :400], kernel = observed, reference.exponential(town.beta)
    expected = reference.intensity(town.d, longer, town.mu, town.alpha, kernel, LAGS, 1, seen)
    found = mj.forecast_mean(town.truth(), town.y, 2, observed=observed)
    np.testing.assert_allclose(found, expected[:, 400:], rtol=1e-12)


def test_a_gap_beyond_a_covariates_table_takes_its_mean(town):
    baseline = mj.Baseline(per_step={"rain": [0.0, 2.0]}, coefficients={"rain": 0.5})
    model, y, seen = town.truth(baseline=baseline), town.y[:, :5], np.arange(5) < 4
    with pytest.warns(mj.DataWarning, match="taken to have been average"):
        found = mj.forecast_mean(model, y, 1, observed=seen, future={"rain": [0.0]})
    expected = mj.forecast_mean(model, y[:, :4], 2, future={"rain": [1.0, 0.0]})
    np.testing.assert_allclose(found, expected[:, 1:], rtol=1e-5)


def test_a_files_cut_off_steps_keep_their_events():
    times = np.r_[np.arange(12, 24 * 9 + 1), np.full(50, 24 * 9 + 2)].astype("m8[h]")
    events = mj.Events(np.datetime64("2024-01-01") + times, *np.zeros((2, len(times))))
    counts = mj.bin_events(events, mj.Substrate.from_points([0], [0]))
    assert counts.mask.tolist() == [False, *[True] * 8, False]
    forecaster = mj.HawkesForecaster(mj.RoadHawkes(counts.substrate, mu=12, alpha=0.5, lags=[1]))
    means = [forecaster.forecast(counts.window(0, n), 1, key=KEY).mean.item() for n in (1, 10)]
    assert counts.completeness[[0, -1]] == pytest.approx([1 / 2, 2 / 24], abs=0.04)
    rest = 1 - counts.completeness[-1]
    assert means == pytest.approx([12 + (12 + 6) / 2, 12 + (51 + rest * 24) / 2], rel=1e-3)
    quiet = mj.bin_events(
        mj.Events(events.time[:-49], *np.zeros((2, len(times) - 49))), counts.substrate
    )
    assert forecaster.forecast(quiet, 1, key=KEY).mean.item() == pytest.approx(
        12 + (2 + rest * 24) / 2, rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("observed", "kappa"), [(RUNS, None), (BY_CELL, 3.0)])
def test_the_fit_is_the_optimum_given_its_own_expected_counts(town, observed, kappa, float64):
    def family(p):
        return mj.NegativeBinomial(p[-1]) if kappa else None

    def model_at(p):
        kernel = mj.ExponentialKernel(p[1] / 100)
        return town.model(mu=p[2:26], alpha=p[0], kernel=kernel, family=family(p))

    def optimum(loss):
        both, start = jax.jit(jax.value_and_grad(loss)), np.r_[0.1, 1, np.ones(24 + bool(kappa))]
        settings = {"jac": True, "bounds": [(1e-6, None)] * len(start), "options": {"ftol": 1e-15}}
        best = optimize.minimize(lambda p: tuple(map(np.array, both(p))), start, **settings)
        return best, np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(loss))(best.x))))

    y = town.draw(3, kappa=kappa, factor=4.0)
    result = mj.fit(town.model(family=family([1.0])), y, observed=observed)
    model, kernel = result.model, reference.exponential(result.model.kernel.beta)
    rates = reference.intensity(town.d, y, model.mu, model.alpha, kernel, LAGS, 1, observed)
    filled = np.pad(np.where(observed, y, rates), ((0, 0), (3, 0)))
    history = sum(g * filled[:, 2 - lag : 402 - lag] for lag, g in enumerate(LAGS))

    def given_the_filling(p):
        w = jnp.where(
            np.isfinite(town.d), jnp.exp(-p[1] / 100 * np.nan_to_num(town.d, posinf=0)), 0
        )
        log_p = model_at(p).family.log_prob(y, p[2:26, None] + p[0] * w @ history)
        return -(log_p * np.broadcast_to(observed, y.shape)).sum()

    best, errors = optimum(given_the_filling)
    assert result.converged
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    expected = town.log_likelihood(model, y, observed=observed)
    assert result.log_likelihood == pytest.approx(expected, rel=1e-12)
    assert result.standard_errors["alpha"] == pytest.approx(errors[0], rel=0.01)
    assert result.standard_errors["beta"] == pytest.approx(errors[1] / 100, rel=0.01)
    np.testing.assert_allclose(result.mu_standard_errors, errors[2:26], rtol=0.1)
    expected_events = sum(record_of(result).expected.values())
    assert expected_events == pytest.approx(y.sum(where=observed), rel=0.01)

    # Letting the filling move with the parameters too would change little.
    joint, errors = optimum(lambda p: -model_at(p).log_likelihood(y, observed=observed))
    assert (np.abs(joint.x - best.x)[:2] < errors[:2] / 4).all()


@pytest.mark.slow
def test_with_30_percent_unrecorded_alpha_is_unbiased(town):
    ys = [town.draw(seed, factor=4.0) for seed in range(54)]
    results = mj.fit_many(town.model(), ys, observed=RUNS, stability_mode="off")
    assert abs(np.median([each.model.alpha for each in results]) / town.alpha - 1) < 0.05


@pytest.mark.slow
def test_a_backtest_with_drift_scores_what_was_seen_and_nothing_else(town):
    def run(y, observed):
        counts = mj.Counts(y, town.substrate, observed=observed)
        forecaster = mj.HawkesForecaster(town.model(), stability_mode="off")
        return mj.backtest(counts, {"hawkes": forecaster, "last": mj.Persistence()}, holdout=60)

    y = town.draw(2, factor=4.0)
    result, again = run(y, BY_CELL), run(np.where(BY_CELL, y, 50), BY_CELL)
    assert result.to_dict()["models"] == again.to_dict()["models"]
    assert not result.warnings
    totals = result.steps.drop("time").group_by("model").sum()
    assert set(totals["events"]) == {(y * BY_CELL)[:, 340:].sum()}
    np.testing.assert_allclose(totals["expected"], totals["events"], rtol=0.1)


def test_the_baselines_do_not_take_an_offline_cell_for_a_quiet_one(town):
    y, axis = town.draw(2, factor=20.0, alpha=0), mj.TimeAxis("2024-01-01")
    observed = (np.arange(24)[:, None] >= 12) | (np.arange(400) % 7 < 4)[None]
    counts = mj.Counts(y * observed, town.substrate, axis, observed).window(0, 399)
    for model in mj.CellMean(), mj.SeasonalMean(), mj.MovingAverage():
        mean = model.fit(counts).forecast(counts, 7).mean
        np.testing.assert_allclose(mean[:12].sum(0), 20 * town.mu[:12].sum(), rtol=0.06)
    np.testing.assert_array_equal(mj.Persistence().forecast(counts, 1).mean[:12, 0], y[:12, 395])


def test_a_companions_history_has_the_cells_mean_in_a_gap(town):
    y, observed = np.full((24, 40), 2), np.arange(40) < 37
    model = mj.HotspotForecaster(coefficients=np.array([-1, 0.1, 0.05, 0.01]))
    gappy, whole = (
        mj.Counts(y * observed, town.substrate, observed=observed),
        mj.Counts(y, town.substrate),
    )
    np.testing.assert_allclose(model.forecast(gappy).chance, model.forecast(whole).chance)
