"""Paths of rare events, which are sampled on the host, equal those of the compiled scan."""

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.hawkes import rare_paths
from motac_jax.hawkes import simulation as paths

KEY, STEPS, HORIZON = jax.random.key(3), 40, 9
RNG = np.random.default_rng(0)
BASELINE = mj.Baseline(
    per_step={"rain": RNG.normal(size=STEPS + HORIZON)},
    per_cell_step={"crowd": RNG.normal(size=(24, STEPS + HORIZON))},
    exposure=RNG.uniform(0.5, 2, (24, STEPS + HORIZON)) * (np.arange(STEPS + HORIZON) % 7 != 0),
    coefficients={"rain": 0.4, "crowd": -0.2},
)
DRIFT = mj.Drift(0.6 * RNG.dirichlet(np.ones(len(mj.Drift.terms))), period=7, local_cycle=0.6)
SCATTERED = mj.NegativeBinomial(RNG.uniform(1, 3, 24))


def sampled(model, y, horizon=HORIZON):
    ahead = mj.HawkesForecaster(model, n_paths=50).forecast(y, horizon, key=KEY)
    return jax.tree.leaves(ahead)


@pytest.fixture
def on_host(monkeypatch):
    """Call it, and grids of any size and rate are sampled on the host."""
    return lambda: monkeypatch.setattr(rare_paths, "suits", lambda *_: True)


@pytest.mark.parametrize("types", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("parts", [{}, {"drift": DRIFT, "family": SCATTERED}])
def test_they_equal_the_scans(town, crimes, types, parts, on_host, monkeypatch):
    model = (crimes if types else town).truth(baseline=BASELINE, **parts)
    if types and parts:
        model = eqx.tree_at(lambda m: m._borrowed, model, np.linspace(0, 0.05, 18).reshape(3, 6))
    y = crimes.counts(crimes.y[..., :STEPS]) if types else town.y[:, :STEPS]
    expected = sampled(model, y)
    on_host()
    monkeypatch.delattr(paths, "_few_paths")
    for found, wanted in zip(sampled(model, y), expected, strict=True):
        assert found.dtype == wanted.dtype
        np.testing.assert_allclose(found, wanted, rtol=1e-11)


@pytest.mark.slow
def test_the_scan_for_many_draws_gives_the_same_paths(town, monkeypatch):
    model, y = town.truth(baseline=BASELINE, family=SCATTERED), town.y[:, :STEPS]
    expected = sampled(model, y)
    monkeypatch.setattr(paths, "_MANY_DRAWS", 0)
    monkeypatch.delattr(paths, "_few_paths")
    for found, wanted in zip(sampled(model, y), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11)


@pytest.mark.slow
def test_a_large_rate_is_left_to_the_scan(town, on_host):
    exposure = np.where(np.arange(STEPS + 3) == STEPS + 1, 500.0, 1)[None]
    model, y = town.truth(baseline=mj.Baseline(exposure=exposure)), town.y[:, :STEPS]
    expected = sampled(model, y, 3)
    on_host()
    jax.tree.map(np.testing.assert_array_equal, sampled(model, y, 3), expected)


def test_many_paths_of_rare_events_compile_no_scan_unless_traced(town, compilations):
    model, y = mj.RoadHawkes(town.substrate, mu=0.03), RNG.poisson(0.04, (24, STEPS))

    def forecast(key):
        return mj.forecast_probabilistic_horizon(model, y, 3, key=key, n_paths=3000)

    found = forecast(KEY)
    assert not any("sample_paths" in name for name in compilations)
    traced = jax.jit(forecast)(KEY)
    np.testing.assert_array_equal(found.samples, traced.samples)
    np.testing.assert_allclose(found.rates, traced.rates, rtol=1e-5)
    assert found.rates.dtype == traced.rates.dtype
