"""What-ifs against the formula: the same background as with no change, and new excitation."""

import jax
import numpy as np
import pytest

import motac_jax as mj
from tests import reference

KEY, STEPS, AHEAD = jax.random.key(0), 60, 6


def changed_mean(town, y, usual, alpha, d, factor):
    """Given the `usual` mean, whose background is what its own excitation leaves."""
    kernel, zero = reference.exponential(town.beta), 0 * town.mu
    own = reference.intensity(
        town.d, np.hstack([y, usual]), zero, town.alpha, kernel, reference.LAGS
    )
    background = np.hstack([0 * y, factor[:, None] * (usual - own[:, STEPS:])])
    known = np.arange(STEPS + AHEAD) < STEPS
    whole = np.hstack([y, 0 * usual])
    rates = reference.intensity(
        d, whole, 1 + zero, alpha, kernel, reference.LAGS, background, known
    )
    return rates[:, STEPS:]


def test_changes_act_from_the_origin_and_drift_stays_as_it_would_have_been(town, float64, tmp_path):
    model, y, cells = town.truth(drift=mj.Drift()), town.y[:, :STEPS], town.substrate
    factor, d = np.linspace(0, 2, town.n_cells), 2 * town.d
    d[:8, 8:] = np.inf
    seconds = d[cells.receivers, cells.sources]
    usual = np.asarray(mj.forecast_mean(model, y, AHEAD))

    def mean(seconds, alpha, factor):
        changed = model.with_travel_times(seconds).what_if(alpha=alpha, background=factor)
        return mj.forecast_mean(changed, y, AHEAD)

    expected = changed_mean(town, y, usual, 0.05, d, factor)
    for each in mean, jax.jit(mean):
        np.testing.assert_allclose(each(seconds, 0.05, factor), expected, rtol=1e-9)
    changed = model.what_if(travel_times=seconds, alpha=0.05, background=factor)
    mj.save_model(changed, tmp_path / "changed.motac", history=y)
    loaded = mj.load_model(tmp_path / "changed.motac").model
    paths = mj.forecast_probabilistic_horizon(loaded, y, AHEAD, key=KEY, n_paths=2000)
    np.testing.assert_allclose(paths.mean, expected, rtol=1e-9)
    totals = paths.samples.sum((1, 2))
    assert abs(totals.mean() - expected.sum()) < 4 * totals.std() / np.sqrt(2000)


@pytest.mark.slow
def test_with_momentum_and_types_a_change_scales_as_the_formula_says(town, crimes, float64):
    y, rng = town.y[:, :STEPS], np.random.default_rng(0)
    network = jax.tree.map(lambda x: rng.normal(0, 0.15, x.shape), mj.GrowthNetwork(4))
    model = town.truth(alpha=0, drift=mj.Drift(), momentum=mj.Momentum(network, weight=1))
    usual, half = (mj.forecast_mean(m, y, AHEAD) for m in (model, model.what_if(background=0.5)))
    np.testing.assert_allclose(half, usual / 2, rtol=1e-9)

    seconds, y = 3 * town.substrate.seconds, rng.poisson(1, (3, town.n_cells, STEPS))
    slower = mj.Substrate.from_travel_times(3 * town.d)
    both = [
        mj.MultitypeHawkes(dict.fromkeys(crimes.types, own), crimes.alpha)
        for own in (town.truth(), mj.RoadHawkes(slower, **_parts(town.truth())))
    ]
    found, expected = (
        each.forecast(y, AHEAD, key=KEY).mean
        for each in (both[0].what_if(travel_times=seconds), both[1])
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def _parts(model):
    return {name: getattr(model, name) for name in ("mu", "alpha", "kernel", "lags")}


@pytest.mark.slow
def test_the_interval_of_a_fitted_effect_holds_the_true_one(town):
    closed, held, found = np.where(town.substrate.seconds > 0, np.inf, 0), 0, []
    truth = town.truth(mu=3 * town.mu)
    for seed in range(20):
        counts = mj.Counts(
            np.asarray(truth.simulate(500, key=jax.random.key(seed))), town.substrate
        )
        effect = mj.HawkesForecaster().fit(counts).result.what_if(28, travel_times=closed)
        after, before = (
            float(mj.forecast_mean(each, counts, 28).sum())
            for each in (truth.with_travel_times(closed), truth)
        )
        held += effect.change.low < after - before < effect.change.high
        found.append(effect.change.value / (after - before))
    assert held >= 16
    assert np.mean(found) == pytest.approx(1, abs=0.1)
    assert f"{effect.change.value:+,.1f} (95% interval" in str(effect)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": -1}, "alpha"),
        ({"background": [1, 2]}, "one per cell"),
        ({"background": -1}, "backg"),
    ],
)
def test_a_wrong_change_is_refused(town, change, message):
    with pytest.raises(mj.InputError, match=message):
        town.truth().what_if(**change)
