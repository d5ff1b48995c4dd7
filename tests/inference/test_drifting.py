"""Fits with drift: exact, at an optimum, and not mistaken about contagion."""

import jax
import numpy as np
import pytest
from scipy import signal, sparse

import motac_jax as mj
from motac_jax.inference.drift.settings import local_cycle
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.search import starts
from motac_jax.inference.solver.objective import evaluate_on_device
from motac_jax.inference.solver.programs import Call, answer
from motac_jax.likelihood.planning import choose_plan
from motac_jax.support.arrays import with_fields
from tests import reference

KEY, STEPS = jax.random.key(0), 1500


def fit(town, y):
    return mj.fit(town.model(drift=mj.Drift()), y, stability_mode="off")


@pytest.fixture(scope="module")
def steady(town):
    y = town.draw(0, steps=STEPS)
    return y, fit(town, y)


def test_the_likelihood_is_that_of_a_plain_loop(town, steady):
    y, result = steady
    kernel = reference.exponential(result.model.kernel.beta)
    rates = reference.drifting_intensity(town.d, y, result.model, kernel, np.ones(STEPS))
    assert result.converged
    assert result.log_likelihood == pytest.approx(
        reference.log_probabilities(y, rates).sum(), 1e-11
    )


def test_contagion_on_a_steady_background_is_recovered_and_not_called_drift(town, steady):
    result = steady[1]
    for name in "alpha", "beta":
        assert abs(result.parameters[name] - getattr(town, name)) < 3 * result.standard_errors[name]
    assert result.drift.share < 0.05
    assert result.drift.level == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(result.model.mu, town.mu, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_wandering_level_is_not_called_contagion(town, seed):
    rng = np.random.default_rng(seed)
    area, own = (
        signal.lfilter([1], [1, -0.995], rng.normal(0, size, (rows, STEPS)))
        for size, rows in ((0.04, 1), (0.03, town.n_cells))
    )
    result = fit(town, rng.poisson(3 * town.mu[:, None] * np.exp(area + own)))
    assert result.converged
    assert result.shares["background"] > 0.95
    assert result.drift.share > 0.15
    assert "it is not contagion" in " ".join(result.findings)


@pytest.mark.slow
def test_cells_that_were_chosen_by_their_events_do_not_flatten_the_map():
    rng, steps = np.random.default_rng(0), 192
    rates = rng.gamma(0.3, 0.03, 4000)
    y = rng.poisson(rates[:, None], (len(rates), steps))
    rates, y = rates[y.any(1)], y[y.any(1)]
    cells = mj.Substrate.from_travel_times(sparse.eye_array(len(y), format="csr") * 0)
    model = mj.fit(mj.RoadHawkes(cells, alpha=0, drift=mj.Drift()), y, fixed="alpha").model
    quiet = y.sum(1) == 1
    found = np.asarray(mj.forecast_mean(model, y, 1))[quiet].mean()
    assert found == pytest.approx(rates[quiet].mean(), rel=0.15)


@pytest.mark.parametrize(("swing", "least", "most"), [(0, 0, 0.15), (0.6, 0.6, 1)])
def test_places_get_their_own_weekly_pattern_only_if_they_have_one(town, swing, least, most):
    weekend, side = np.arange(700) % 7 >= 5, np.where(town.d[0] < np.inf, 1, -1)
    rates = 0.5 * (1 + weekend) * (1 + swing * np.outer(side, weekend))
    drift = mj.Drift(period=7).on(town.substrate)
    draws = np.random.default_rng(0).poisson(rates, (20, *rates.shape))
    found = [local_cycle(drift, town.substrate, y, np.ones(700, bool)) for y in draws]
    assert least <= np.mean(found) <= most


@pytest.mark.slow
def test_no_other_weights_are_more_probable(town, steady):
    y, result = steady
    drift, kernel = result.model.drift, reference.exponential(result.model.kernel.beta)

    def rates(weights):
        model = with_fields(result.model, drift=with_fields(drift, weights=weights))
        return reference.drifting_intensity(town.d, y, model, kernel, np.ones(STEPS))[:, 500:]

    favoured = [term[0] == "unexcited" and term[2] in (16, 64) for term in mj.Drift.terms]
    credit, best = np.where(favoured, 1, 0.05), rates(drift.weights)
    for change in np.random.default_rng(0).uniform(-1, 1, (2, len(credit))):
        # Weight moves only among the terms of one map, which leaves their balance as it is.
        for name in {term[0] for term in mj.Drift.terms}:
            own = np.array([term[0] == name for term in mj.Drift.terms])
            change[own] -= np.average(change[own], weights=drift.weights[own])
        more = rates(drift.weights * (1 + change)) - best
        slope = ((y[:, 500:] / best - 1) * more).sum() + (credit - drift.weights) @ change
        assert abs(slope) < 1e-6


def test_a_saved_model_picks_up_a_new_level_with_no_refit(town, steady, tmp_path):
    y, result = steady
    mj.save_model(result, tmp_path / "town.motac")
    saved = mj.load_model(tmp_path / "town.motac")
    jax.tree.map(np.testing.assert_array_equal, saved.model, result.model)
    doubled = np.c_[y, town.draw(1, steps=120, factor=2.0)]
    before, after = (mj.forecast_mean(saved.model, x, 1).sum() for x in (y, doubled))
    plain = [mj.forecast_mean(town.truth(), x, 1).sum() for x in (y, doubled)]
    assert after - before > 1.3 * (plain[1] - plain[0])


def test_the_fit_lowers_for_cuda(town, float64):
    from tests.likelihood.test_devices import assert_lowers_for_cuda

    problem = Problem(town.truth(drift=mj.Drift()), mj.Counts(town.y, town.substrate), Options())
    path = problem.build(choose_plan(problem.workload, [problem.model.kernel]))
    assert_lowers_for_cuda(
        evaluate_on_device, problem.objective, path, *starts.own_start(problem)[:2]
    )


RNG = np.random.default_rng(0)
COVARIATES = mj.Baseline(
    calendar="weekday",
    per_step={"rain": RNG.normal(size=407)},
    per_cell_step={"crowd": RNG.normal(size=(24, 407))},
    exposure=RNG.uniform(0.5, 2, 24),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ({"kernel": mj.NeuralKernel(key=KEY), "lags": mj.FreeLags(n_lags=3)}, {"path": "sparse"}),
        ({"lags": mj.PowerLawLags(), "family": mj.NegativeBinomial()}, {"precision": "float32"}),
        ({"baseline": COVARIATES, "family": mj.NegativeBinomial(per_cell=True)}, {"burn_in": 9}),
    ],
)
def test_drift_combines_with_the_other_parts(town, float64, parts, options):
    y, recorded = town.draw(0, kappa=1.5), np.arange(town.steps) % 23 != 7
    counts = mj.Counts(y, town.substrate, mj.TimeAxis("2024-01-01"), recorded)
    fitted = mj.HawkesForecaster(town.model(**parts), stability_mode="off", **options).fit(counts)
    model, burn_in = fitted.model, options.get("burn_in", 0)
    assert fitted.converged
    assert fitted.result.log_likelihood == pytest.approx(
        float(model.log_likelihood(counts, burn_in=burn_in)), rel=1e-10
    )
    ahead = fitted.forecast(counts.window(0, 399), 3, key=KEY)
    np.testing.assert_allclose(ahead.mean[:, 0], model.intensity(counts)[:, -1], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"baseline": mj.Baseline(calendar="weekday"), "lags": mj.GeometricLags()},
        {"baseline": mj.Baseline(exposure=RNG.uniform(0.5, 2, 24)), "lags": mj.PowerLawLags()},
        {"baseline": COVARIATES},
        {"baseline": mj.Baseline(calendar="weekday"), "family": mj.NegativeBinomial()},
    ],
)
def test_the_gradient_is_that_of_the_objective(town, float64, parts):
    counts = mj.Counts(town.y, town.substrate, mj.TimeAxis("2024-01-01"))
    problem = Problem(town.truth(drift=mj.Drift(), **parts), counts, Options(path="sparse"))
    path = problem.build(choose_plan(problem.workload, []))
    x, inner = starts.own_start(problem)[:2]

    def at(x, inner):
        return answer(Call(evaluate_on_device, problem.objective, path, (x, inner)))

    found = at(x, inner)[0][1]
    gradient = at(x, found.inner)[1]
    values = [
        [at(x + h, found.inner)[0][0] for h in side * np.eye(len(x))] for side in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(gradient, np.subtract(*values) / 2e-5, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [mj.GeometricLags(), mj.PowerLawLags(n_lags=20)])
def test_an_event_with_no_exposure_and_no_parent_is_impossible(town, lags):
    exposure, model = np.ones(town.y.shape), town.model(drift=mj.Drift(), lags=lags)
    for step in range(320, 326):  # rounding leaves a hair of excitation at some of them
        y = town.y.copy()
        y[:, 290:330], y[0, step], exposure[0, step] = 0, 1, 0
        with pytest.raises(mj.InputError, match="impossible"):
            mj.fit(with_fields(model, baseline=mj.Baseline(exposure=exposure)), y)


@pytest.mark.slow
def test_vast_steady_counts_are_fitted(town):
    result = fit(town, np.random.default_rng(0).poisson(1e9, (town.n_cells, STEPS)))
    assert result.converged
    np.testing.assert_allclose(
        mj.forecast_mean(result.model, np.full((24, STEPS), 1e9), 1), 1e9, 1e-4
    )
