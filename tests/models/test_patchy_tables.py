"""Tables in which places start late, or no step was observed everywhere."""

import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.data.late_starts import backcast, backcast_changes, before_first_reports


def table(levels, seen, **others):
    y = np.random.default_rng(0).poisson(np.outer(levels, np.ones(seen.shape[1])))
    places = mj.Substrate.from_names(range(len(levels)))
    return mj.Counts(y * seen, places, mj.TimeAxis("2020-01-06", "1w"), seen, **others)


def test_a_late_place_had_its_share_of_the_others_level():
    season = 2 + np.arange(40) % 3
    y, seen = np.outer([5000, 7, 30, 9], season), np.arange(40) >= np.array([[0], [24], [1], [40]])
    before = before_first_reports(seen)
    assert before.sum(1).tolist() == [0, 24, 1, 0]
    np.testing.assert_allclose(backcast(y * seen, seen, before), y * before, atol=1)

    def known_at(stop):
        return backcast(y[:, :stop] + np.arange(stop), seen[:, :stop], before[:, :stop])[:, :24]

    moved = [t for t in range(25, 40) if (known_at(t) != known_at(t + 1)).any()]
    assert set() < set(moved) <= set(np.flatnonzero(backcast_changes(seen)))


def test_the_companions_fit_each_observed_count_or_say_that_they_cannot():
    seen = np.arange(60) % 4 != np.arange(4)[:, None]
    counts = table([3.0] * 4, seen)
    glm = mj.GLMForecaster(family="poisson").fit(counts)
    assert glm.forecast(counts).mean.mean() == pytest.approx(3, rel=0.15)
    assert mj.HotspotForecaster().fit(counts).forecast(counts).p_any.mean() > 0.85
    with pytest.raises(mj.InputError, match="only the steps that were observed in every place"):
        mj.ETASForecaster().fit(counts)


@pytest.mark.slow
def test_steady_places_that_start_late_are_not_taken_for_contagion():
    levels, seen = np.geomspace(1000, 4, 12), np.ones((12, 60), bool)
    seen[1, :30] = seen[10, :45] = False
    counts = table(levels, seen, population=1e4 * levels)
    fitted = mj.HawkesForecaster().fit(counts)
    assert fitted.model.baseline.exposure.ravel().tolist() == counts.population.tolist()
    assert fitted.converged
    assert fitted.result.shares["own_cell"] < 0.3
    ahead = fitted.forecast(counts, 1, key=jax.random.key(0))
    np.testing.assert_allclose(ahead.mean[:, 0], levels, rtol=0.25)
    summary = str(fitted.result)
    assert "For 2 areas that began to report late" in summary
    assert not any(word in summary for word in ("beta", "β", "cell", "travel", "neighbour"))
