import numpy as np
import pytest

import motac_jax as mj
from tests import reference

pytestmark = pytest.mark.usefixtures("float64")
WEDNESDAY = mj.TimeAxis("2024-01-03", "1d")


def test_covariates_exposure_and_calendar_multiply_the_background(town):
    rng, y = np.random.default_rng(0), town.y[:, :30]
    lit, rain, crowd = rng.normal(size=24), rng.normal(size=30), rng.normal(size=(24, 30))
    area = rng.uniform(size=24)
    baseline = mj.Baseline(
        calendar="weekday",
        per_cell={"lit": lit},
        per_step={"rain": rain},
        per_cell_step={"crowd": crowd},
        exposure=area,
        coefficients={"lit": 0.1, "rain": -0.2, "crowd": 0.3, "weekday.sun": -1},
    )
    sunday = np.arange(30) % 7 == 4
    factor = area[:, None] * np.exp(0.1 * lit[:, None] - 0.2 * rain + 0.3 * crowd - sunday)
    kernel = reference.exponential(town.beta)
    expected = reference.intensity(town.d, y, town.mu, town.alpha, kernel, reference.LAGS, factor)
    counts = mj.Counts(y, town.substrate, WEDNESDAY)
    np.testing.assert_allclose(town.truth(baseline=baseline).intensity(counts), expected)


def test_forecasts_continue_the_calendar_from_any_window(town):
    baseline = mj.Baseline(calendar="weekday", coefficients={"weekday.sun": -1}, axis=WEDNESDAY)
    model, counts = (
        town.truth(alpha=0, baseline=baseline),
        mj.Counts(town.y, town.substrate, WEDNESDAY),
    )
    for past in counts.window(0, 10), counts.window(6, 10):
        factors = mj.forecast_mean(model, past, 3)[0] / town.mu[0]
        np.testing.assert_allclose(factors, [1, np.exp(-1), 1])  # from Saturday 13 January


def test_counts_with_no_dates_begin_with_the_calendar_and_say_so(town):
    baseline = mj.Baseline(calendar="weekday", coefficients={"weekday.sun": -1}, axis=WEDNESDAY)
    model, past = town.truth(alpha=0, baseline=baseline), town.y[:, :10]
    with pytest.warns(mj.DataWarning, match="no dates.*2024-01-03"):
        factors = mj.forecast_mean(model, past, 3)[0] / town.mu[0]
    np.testing.assert_allclose(factors, [1, np.exp(-1), 1])
    with pytest.warns(mj.DataWarning, match="no dates"):
        mj.Likelihood(model, past)


def test_forecasts_ask_for_future_covariates(town):
    baseline = mj.Baseline(per_step={"rain": np.arange(12)}, coefficients={"rain": 0.1})
    model, past = town.truth(alpha=0, baseline=baseline), town.y[:, :10]
    np.testing.assert_allclose(mj.forecast_mean(model, past, 2)[0], town.mu[0] * np.exp([1, 1.1]))
    with pytest.raises(mj.InputError, match=r"future=\{'rain'"):
        mj.forecast_mean(model, past, 3)
    given = mj.forecast_mean(model, past, 3, future={"rain": [0, 10, 20]})
    np.testing.assert_allclose(given[0], town.mu[0] * np.exp([0, 1, 2]))
    for values, reading in (np.r_[np.ones(10), 0, 10, 20], "last"), ([0, 10, 20, 30], "first"):
        with pytest.warns(mj.DataWarning, match=f"horizon of 3; the {reading} are used"):
            np.testing.assert_allclose(
                mj.forecast_mean(model, past, 3, future={"rain": values}), given
            )
    with pytest.raises(mj.InputError, match="no covariate 'snow'"):
        mj.forecast_mean(model, past, 3, future={"snow": [0, 0, 0]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calendar": "weekday"}, "need to know when the steps fall"),
        ({"calendar": "hour", "axis": WEDNESDAY}, "cannot show the hour"),
        ({"per_cell": {"lit": np.ones(5)}}, "has 5 rows"),
        ({"per_step": {"rain": [1.0]}}, "known for 1 step"),
        ({"per_step": {"rain": np.r_[0, np.nan, np.ones(400)]}}, "no finite value at step 1"),
        ({"per_cell_step": {"crowd": np.ones(24)}}, r"takes \(cells, steps\)"),
        ({"exposure": -np.ones(24)}, "cannot be negative"),
        ({"coefficients": {"rain": 1}}, "no covariate is named 'rain'"),
    ],
)
def test_a_bad_baseline_is_explained(town, options, message):
    with pytest.raises(mj.InputError, match=message):
        town.truth(baseline=mj.Baseline(**options)).intensity(town.y)
