import jax
import numpy as np
import pytest

import motac_jax as mj


@pytest.mark.slow
def test_refits_start_warm_and_do_not_recompile(town, compilations):
    sunday = np.arange(town.steps) % 7 == 6
    y = town.draw(0, factor=np.exp(-0.7 * sunday)) * (np.arange(24) < 23)[:, None]
    counts = mj.Counts(y, town.substrate, mj.TimeAxis("2024-01-01"))
    fitted = (
        mj.HawkesForecaster(path="basis", stability_mode="off")
        .reserve(400)
        .fit(counts.window(0, 300))
    )
    fitted.forecast(counts.window(0, 300), 1, key=jax.random.key(0))
    cold = fitted.result
    assert "lowest on Sundays" in " ".join(fitted.describe()["findings"])
    compilations.clear()
    for start, stop in (0, 305), (0, 400), (3, 400):
        past = counts.window(start, stop)
        fitted = fitted.fit(past)
        ahead = fitted.forecast(past, 1, key=jax.random.key(0))
        assert fitted.converged
        assert fitted.result.iterations < cold.iterations
        assert ahead.mean.min() > 1e-4  # the isolated cell has no event
    assert compilations == []
    with jax.enable_x64(True):
        assert fitted.model.log_likelihood(past) == pytest.approx(
            fitted.result.log_likelihood, 1e-12
        )


@pytest.mark.slow
def test_a_weekday_with_no_event_keeps_some_rate(town):
    y = town.draw(0, alpha=0)[:, :13] * (np.arange(13) != 6)
    counts = mj.Counts(y, town.substrate, mj.TimeAxis("2024-01-01"))
    fitted = mj.HawkesForecaster().fit(counts)
    assert -4 < fitted.result.parameters["weekday.sun"] < -1


def test_bad_use_is_explained(town):
    with pytest.raises(mj.InputError, match="no option 'ridge'"):
        mj.HawkesForecaster(ridge=1)
    with pytest.raises(mj.InputError, match="not fitted"):
        mj.HawkesForecaster().forecast(mj.Counts(town.y, town.substrate), 1, key=jax.random.key(0))
