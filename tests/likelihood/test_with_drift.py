"""With drift, `Likelihood` equals the formulas and the scan, whatever it was prepared with."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import motac_jax as mj
from motac_jax.likelihood import partition
from tests import reference
from tests.likelihood.test_hubs import SUBSTRATE, Y

CELLS, STEPS = Y.shape
RNG = np.random.default_rng(0)
MU, AREA = RNG.gamma(2, 0.02, CELLS), RNG.uniform(0.5, 2, CELLS)
RAIN, CROWD = RNG.normal(size=STEPS), RNG.normal(size=Y.shape)
WEIGHTS = 0.6 * RNG.dirichlet(np.ones(len(mj.Drift.terms)))
DRIFT = mj.Drift(WEIGHTS, prior_events=1.5, prior_rate=0.05, period=7, local_cycle=0.6)
IS_OPEN = np.arange(STEPS) % 11 != 3
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setitem(partition._CHUNK_ENTRIES, True, 1)


def model_with(**parts):
    usual = {"mu": MU, "alpha": 0.01, "lags": mj.GeometricLags(0.5, n_lags=4), "drift": DRIFT}
    return mj.RoadHawkes(SUBSTRATE, **usual | parts)


def rainy(**more):
    effects = {"rain": 0.3} | dict.fromkeys(more.get("per_cell_step", ()), -0.2)
    return mj.Baseline(per_step={"rain": RAIN}, coefficients=effects, **more)


def assert_same_slopes(found, expected, tolerance):
    for (name, own), wanted in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        scale = max(np.abs(wanted).max(initial=0), 1)
        np.testing.assert_allclose(own, wanted, 0, tolerance * scale, err_msg=str(name))


@pytest.mark.parametrize("kappa", [None, 2.0])
def test_it_equals_the_formulas_with_its_own_maps_and_with_new_ones(town, kappa, float64):
    y, factors = town.y[:, :STEPS], (np.exp(0.3 * RAIN), AREA[:24, None])
    parts = {"drift": DRIFT, "baseline": rainy(exposure=AREA[:24])}
    model = town.truth(family=kappa and mj.NegativeBinomial(kappa), **parts)
    likelihood = mj.Likelihood(model, y, burn_in=3)
    assert likelihood.path == "tiles"
    for own in model, eqx.tree_at(lambda m: m.mu, model, model.mu[::-1]):
        kernel = reference.exponential(town.beta)
        rates = reference.drifting_intensity(town.d, y, own, kernel, *factors)
        expected = reference.log_probabilities(y, rates, kappa)[:, 3:].sum()
        assert likelihood(own) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    "parts",
    [
        pytest.param({"baseline": rainy()}, id="calendar"),
        pytest.param({"baseline": rainy(exposure=AREA)}, id="exposure", marks=slow),
        pytest.param({"family": mj.NegativeBinomial(2.0)}, id="overdispersed", marks=slow),
        pytest.param(
            {"family": mj.NegativeBinomial(AREA), "baseline": rainy(exposure=AREA)},
            id="κ by cell",
            marks=slow,
        ),
        pytest.param(
            {"baseline": rainy(per_cell_step={"crowd": CROWD}, exposure=AREA)},
            id="by cell and step",
            marks=slow,
        ),
        pytest.param({"lags": mj.GeometricLags(0.9, n_lags=20)}, id="many lags", marks=slow),
    ],
)
def test_every_slope_is_the_scans(parts, float64):
    model, likelihood = model_with(**parts), mj.Likelihood(model_with(), Y, burn_in=2)
    found = jax.jit(jax.value_and_grad(lambda m, f: f(m)))(model, likelihood)
    expected = jax.jit(jax.value_and_grad(lambda m: m.log_likelihood(Y, burn_in=2)))(model)
    assert_same_slopes(found, expected, 1e-9)
    assert np.abs(found[1].mu).min() > 0


def test_the_maps_are_kept_while_nothing_that_they_depend_on_changes(float64):
    likelihood = mj.Likelihood(model_with(), Y)
    broken = eqx.tree_at(
        lambda x: x._each[0].arranged.maps[1].totals, likelihood, replace_fn=jnp.sin
    )
    others = eqx.tree_at(lambda d: d.weights, DRIFT, WEIGHTS[::-1])
    same, changed = model_with(alpha=0.02, drift=others), model_with(mu=MU[::-1])
    assert (
        broken(same) != likelihood(same) == pytest.approx(float(same.log_likelihood(Y)), rel=1e-11)
    )
    assert broken(changed) == likelihood(changed)


@slow
@pytest.mark.parametrize("burn_in", [0, 5])
def test_steps_and_cells_with_no_exposure_are_passed_over(burn_in, float64):
    exposure = np.outer(np.arange(CELLS) % 9 > 0, IS_OPEN)
    y = np.where(np.arange(STEPS) < burn_in, Y, Y * exposure)
    model = model_with(baseline=mj.Baseline(exposure=exposure))
    expected = float(model.log_likelihood(y, burn_in=burn_in))
    assert np.isfinite(expected)
    for first in model, model_with():
        assert mj.Likelihood(first, y, burn_in=burn_in)(model) == pytest.approx(expected, rel=1e-11)


@slow
@pytest.mark.parametrize("family", [None, mj.NegativeBinomial(2.0)])
def test_a_record_that_begins_late_in_some_cells(family, float64):
    observed = np.arange(STEPS) >= 9 * (np.arange(CELLS)[:, None] % 7 == 0)
    model = model_with(family=family)
    likelihood = mj.Likelihood(model, Y, observed=observed)
    assert likelihood.path != "scan"
    expected = float(model.log_likelihood(Y, observed=observed))
    assert likelihood(model) == pytest.approx(expected, rel=1e-11)


@slow
@pytest.mark.parametrize("family", [None, mj.NegativeBinomial(2.0)])
def test_second_derivatives_and_vmap(family, float64):
    def at(x, function):
        drift = eqx.tree_at(lambda d: d.weights, DRIFT, WEIGHTS * x[1])
        return function(model_with(mu=MU ** x[2], alpha=x[0], drift=drift, family=family))

    def scan(model):
        return model.log_likelihood(Y)

    likelihood, x = mj.Likelihood(model_with(family=family), Y), np.array([0.01, 1.1, 0.9])
    expected = jax.jit(jax.hessian(lambda x: at(x, scan)))(x)
    np.testing.assert_allclose(jax.jit(jax.hessian(at))(x, likelihood), expected, rtol=1e-7)
    both = np.array([x, [0.02, 1, 1]])
    found = jax.jit(jax.vmap(at, (0, None)))(both, likelihood)
    np.testing.assert_allclose(found, [at(own, scan) for own in both], rtol=1e-11)


@slow
@pytest.mark.parametrize("family", [None, mj.NegativeBinomial(2.0)])
def test_float32(family):
    model = model_with(baseline=rainy(), family=family, mu=MU * (MU > 0.01))
    likelihood = mj.Likelihood(model, Y)
    assert likelihood.path != "scan"
    found = jax.jit(jax.value_and_grad(lambda m, f: f(m)))(model, likelihood)
    assert ravel_pytree(found)[0].dtype == np.float32
    with jax.enable_x64(True):
        expected = jax.jit(jax.value_and_grad(lambda m: m.log_likelihood(Y)))(model)
    assert float(found[0]) == pytest.approx(float(expected[0]), rel=1e-6)
    assert_same_slopes(found[1], expected[1], 1e-3)


@slow
def test_several_types(crimes, float64):
    model, y = crimes.truth(drift=DRIFT), crimes.y[..., :70]
    model = eqx.tree_at(lambda m: m._borrowed, model, replace_fn=lambda x: x + 0.02)
    likelihood = mj.Likelihood(model, y)
    assert likelihood.path == "tiles"
    found = jax.jit(jax.value_and_grad(lambda m, f: f(m)))(model, likelihood)
    assert_same_slopes(found, jax.value_and_grad(lambda m: m.log_likelihood(y))(model), 1e-9)
