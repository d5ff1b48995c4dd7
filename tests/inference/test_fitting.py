"""Plain fits. Most share one compiled program, as they share the town's shape."""

import io
import sys

import jax
import numpy as np
import pytest
from scipy import optimize, sparse, stats

import motac_jax as mj
from motac_jax.likelihood.memory import exact_path_bytes
from tests import reference
from tests.reference import LAGS


@pytest.fixture(scope="module")
def result(town):
    return mj.fit(town.model(), town.y)


def scipy_optimum(town, y, *, ridge=0.0, laplacian=0.0, scored=slice(None), links=None):
    """L-BFGS-B over every parameter at once, from three starts, with gradients by hand."""
    near = np.isfinite(town.d)
    links = town.substrate.adjacency().toarray() if links is None else links
    d, graph = np.where(near, town.d, 0), np.diag(links.sum(1)) - links
    h = reference.intensity(np.where(np.eye(24), 0, np.inf), y, np.zeros(24), 1, np.exp, LAGS)
    y, h = y[:, scored], h[:, scored]

    def loss(p):
        mu, alpha, w = p[2:], p[0], near * np.exp(-p[1] / 100 * d)
        rates = mu[:, None] + alpha * w @ h
        r = 1 - y / rates
        penalty = ridge * mu @ mu + laplacian * mu @ graph @ mu
        shared = [(r * (w @ h)).sum(), -alpha * (r * (w * d @ h)).sum() / 100]
        by_mu = r.sum(1) + 2 * ridge * mu + 2 * laplacian * graph @ mu
        return penalty - stats.poisson.logpmf(y, rates).sum(), np.r_[shared, by_mu]

    settings = {
        "jac": True,
        "bounds": [(1e-9, None)] * 26,
        "options": {"ftol": 1e-16, "gtol": 1e-7},
    }
    starts = (np.r_[town.alpha, 100 * beta, town.mu] for beta in (town.beta, 0.1, 5))
    return min((optimize.minimize(loss, x, **settings) for x in starts), key=lambda f: f.fun).x


def assert_at(result, optimum):
    assert result.converged
    model = result.model
    d = model.substrate.seconds  # β itself is arbitrary once only the own cell matters
    found, expected = (
        model.alpha * np.exp(-model.kernel.beta * d),
        optimum[0] * np.exp(-optimum[1] / 100 * d),
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * optimum[0])
    np.testing.assert_allclose(model.mu, optimum[2:], atol=1e-5)


def test_the_optimum_is_scipys(town, result):
    assert_at(result, scipy_optimum(town, town.y))
    assert result.log_likelihood == pytest.approx(town.log_likelihood(result.model, town.y), 1e-12)
    assert result.aic == pytest.approx(2 * 26 - 2 * result.log_likelihood)
    assert result.branching_bound == pytest.approx(float(result.model.branching_bound()), rel=1e-5)


@pytest.mark.parametrize(("alpha", "beta"), [(0.1, 0.001), (0, 5), (50, 0), (1e-9, 1e4)])
def test_any_start_reaches_it_with_nothing_recompiled(town, result, compilations, alpha, beta):
    other = mj.fit(town.model(mu=0, alpha=alpha, kernel=mj.ExponentialKernel(beta)), town.y)
    assert other.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-6)
    assert compilations == []


def test_the_answer_does_not_depend_on_float64(town, result):
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        assert mj.fit(town.model(), town.y).parameters == result.parameters


def test_arrays_captured_in_float32_still_serve_in_float64(town):
    model = town.truth(kernel=mj.SpeedGatedKernel(0.01, 100, 20))
    captures = jax.jit(lambda y: model.log_likelihood(y) + model.kernel(y).sum())
    narrow = captures(town.y)
    with jax.enable_x64(True):
        assert model.log_likelihood(town.y) + model.kernel(town.y).sum() == pytest.approx(
            float(narrow), rel=1e-4
        )


@pytest.mark.parametrize(
    ("options", "tolerance"), [({"path": "basis"}, 1e-5), ({"precision": "float32"}, 1e-3)]
)
def test_shortcuts_reach_it_too(town, result, options, tolerance):
    other = mj.fit(town.model(), town.y, **options)
    assert other.converged
    assert other.path == options.get("path", "tiles")
    assert other.parameters == pytest.approx(result.parameters, rel=tolerance)
    assert other.standard_errors == pytest.approx(result.standard_errors, rel=1e-3)
    assert other.log_likelihood == pytest.approx(town.log_likelihood(other.model, town.y), 1e-12)


def test_the_burn_in_is_history_only(town):
    result = mj.fit(town.model(), town.y, burn_in=10)
    assert_at(result, scipy_optimum(town, town.y, scored=slice(10, None)))


@pytest.mark.parametrize(("ridge", "laplacian"), [(300, 0), (0, 1), (50, 200), (0, 1e5)])
def test_penalties(town, ridge, laplacian):
    y = town.y * (np.arange(24) % 6 != 5)[:, None]  # empty cells, the isolated one among them
    result = mj.fit(town.model(), y, mu_ridge=ridge, mu_laplacian=laplacian)
    assert_at(result, scipy_optimum(town, y, ridge=ridge, laplacian=laplacian))
    assert result.log_likelihood == pytest.approx(town.log_likelihood(result.model, y), 1e-12)


def test_a_fit_cut_short_says_so(town):
    with pytest.warns(mj.ConvergenceWarning, match="raise max_iterations"):
        result = mj.fit(town.model(), town.y, max_iterations=1)
    assert not result.converged
    assert "DID NOT CONVERGE" in str(result)


def test_standard_errors_are_those_of_the_full_hessian(town, result, float64):
    def log_likelihood(p):
        kernel = mj.ExponentialKernel(p[1])
        return town.model(mu=p[2:], alpha=p[0], kernel=kernel).log_likelihood(town.y)

    point = np.r_[result.model.alpha, result.model.kernel.beta, result.model.mu]
    expected = np.sqrt(np.diag(np.linalg.inv(-jax.jit(jax.hessian(log_likelihood))(point))))
    np.testing.assert_allclose(list(result.standard_errors.values()), expected[:2], rtol=1e-3)
    seconds, w, low, high = result.kernel_curve()
    np.testing.assert_allclose(np.log(high / w), 1.96 * seconds * expected[1], rtol=2e-3, atol=1e-9)
    assert (low <= w).all()


def test_the_summary_says_what_was_found(town, result):
    model, alone = result.model, np.where(np.eye(24), 0, np.inf)
    kernel = reference.exponential(model.kernel.beta)
    total, own = (
        reference.intensity(d, town.y, mu, model.alpha, kernel, LAGS).sum()
        for d, mu in ((town.d, model.mu), (alone, np.zeros(24)))
    )
    assert result.shares["background"] == pytest.approx(model.mu.sum() * town.steps / total)
    assert result.shares["own_cell"] == pytest.approx(own / total)
    text = " ".join(result.findings)
    half = float(text.split("its peak at ")[1].split()[0])
    assert half == pytest.approx(np.log(2) / model.kernel.beta, rel=0.005)
    assert "spent within 1 step" in text
    assert max(map(len, str(result).splitlines())) <= 80
    assert "<td>beta</td>" in result._repr_html_()


def test_boundaries_are_findings(town):
    regular = np.tile(np.arange(town.steps) % 8 == 0, (24, 1))
    calm = mj.fit(town.model(), regular)
    assert calm.converged
    assert calm.model.alpha == 0
    assert "No excitation" in calm.findings[0]

    y = np.zeros_like(town.y)
    for cell in range(24):  # bursts that never overlap a neighbour's
        y[cell, 16 * cell : 16 * cell + 6] = 1
    inward = mj.fit(town.model(), y, stability_mode="off")
    assert inward.converged
    assert "Only the own cell matters" in " ".join(inward.findings)
    assert not np.isfinite(inward.standard_errors["beta"])

    empty = mj.fit(town.model(), 0 * y)
    assert empty.converged
    assert empty.log_likelihood == pytest.approx(0, abs=1e-6)
    assert "no events" in str(empty)


class TestStability:
    @pytest.fixture(scope="class")
    @staticmethod
    def y(town):
        return town.draw(2, alpha=1.015, kernel=lambda d: d == 0)

    def test_off_is_silent(self, town, y):
        assert mj.fit(town.model(), y, stability_mode="off").spectral_radius > 1

    def test_warn_warns_and_changes_nothing(self, town, y):
        with pytest.warns(mj.StabilityWarning, match="branching bound is 1"):
            result = mj.fit(town.model(), y)
        assert result.parameters == mj.fit(town.model(), y, stability_mode="off").parameters
        assert "explosive" in result.findings[-1]

    @pytest.mark.parametrize(("mode", "least"), [("penalty", 0.95), ("reject", 0.998)])
    def test_penalty_and_reject_stay_below_one(self, town, y, result, mode, least):
        held = mj.fit(town.model(), y, stability_mode=mode)
        assert held.converged
        assert least < held.model.branching_bound() < 1
        calm = mj.fit(town.model(), town.y, stability_mode=mode)
        assert calm.parameters == pytest.approx(result.parameters, rel=1e-4)

    def test_reject_refuses_an_alpha_that_is_held_too_high(self, town, y):
        with pytest.raises(mj.InputError, match="forbids"):
            mj.fit(town.model(alpha=1.5), y, stability_mode="reject", fixed=["alpha", "beta"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stability_mode": "strict"}, "one of off, warn"),
        ({"mu_ridge": -1}, "non-negative"),
        ({"burn_in": 400}, "no step is left"),
        ({"fixed": ["gamma"]}, "choose from mu, alpha, kernel.beta"),
        ({"devices": 4}, r"jax\.devices"),
        ({"observed": [True]}, "for each of the 400 steps"),
    ],
)
def test_bad_options_are_named(town, options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.fit(town.model(), town.y, **options)


def test_a_size_beyond_32_bits_is_estimated_in_full():
    cells = mj.Substrate.from_travel_times(sparse.eye_array(10_000, format="csr") * 0)
    model = mj.RoadHawkes(cells, drift=mj.Drift(), family=mj.NegativeBinomial())
    short, long = (exact_path_bytes(model, n, 5000 * n, coupled=False) for n in (36, 3600))
    assert long == pytest.approx(100 * short, rel=0.05)
    assert long > 2**32


def test_a_fit_that_cannot_fit_is_refused_at_once(town, monkeypatch):
    monkeypatch.setattr("motac_jax.support.hardware.host_memory", lambda: 10_000)
    with pytest.raises(mj.TooLargeError, match=r"needs about .* GB.*--cell-size"):
        mj.fit(town.model(), town.y)


@pytest.mark.parametrize(
    ("family", "log_likelihood", "parameters", "errors"),
    [
        (mj.Poisson(), -24868.4159, [0.57668, 3.84956], [0.01113, 0.02301]),
        (mj.NegativeBinomial(), -19732.3021, [0.47448, 3.38648, 0.63275], [0.03117, 0.04108]),
    ],
)
def test_influenza_matches_hhh4(shared_data, family, log_likelihood, parameters, errors):
    y, order = (
        np.loadtxt(shared_data / "influenza" / name, delimiter=",", skiprows=1)
        for name in ("counts.csv", "adjacency_order.csv")
    )
    substrate = mj.Substrate.from_travel_times(np.where(order <= 5, np.log1p(order), np.inf))
    model = mj.RoadHawkes(substrate, lags=[1.0], family=family)
    result = mj.fit(model, y.T, burn_in=1, stability_mode="off")
    assert result.converged
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.01)
    assert list(result.parameters.values()) == pytest.approx(parameters, rel=1e-3)
    alpha, beta = result.estimates["alpha"], result.estimates["beta"]
    assert [alpha.se / alpha.value, beta.se] == pytest.approx(errors, rel=0.02)


def links_by_travel_time(town):
    others = np.where(np.eye(24), np.inf, town.d)
    links = np.exp(-others / np.median(others.min(1)[:-1]))
    return (links + links.T) / 2


def test_the_laplacian_can_follow_travel_times(town):
    result = mj.fit(town.model(), town.y, mu_laplacian=300, mu_neighbours="travel-time")
    assert_at(result, scipy_optimum(town, town.y, laplacian=300, links=links_by_travel_time(town)))


@pytest.mark.parametrize("weight", [0, 300])
def test_mus_standard_errors_are_those_of_the_whole_hessian(town, weight):
    y, links = town.draw(0, factor=10.0), links_by_travel_time(town)
    result = mj.fit(town.model(), y, mu_laplacian=weight, mu_neighbours="travel-time")
    model, d = result.model, np.where(np.isfinite(town.d), town.d, 0)
    h = reference.intensity(np.where(np.eye(24), 0, np.inf), y, np.zeros(24), 1, np.exp, LAGS)

    def score(p):
        w = np.isfinite(town.d) * np.exp(-p[1] * d)
        r = 1 - y / (p[2:, None] + p[0] * w @ h)
        pull = 2 * weight * (links.sum(1) * p[2:] - links @ p[2:])
        return np.r_[(r * (w @ h)).sum(), -p[0] * (r * (w * d @ h)).sum(), r.sum(1) + pull]

    hessian = optimize.approx_fprime(np.r_[model.alpha, model.kernel.beta, model.mu], score)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(result.mu_standard_errors, errors[2:], rtol=2e-3)


def test_a_mu_that_is_held_or_at_zero_has_no_standard_error(town):
    errors = mj.fit(town.model(), town.y * (np.arange(24) != 3)[:, None]).mu_standard_errors
    assert np.isnan(errors[3])
    assert np.isfinite(errors).sum() > 20
    assert np.isnan(mj.fit(town.truth(), town.y, fixed="mu").mu_standard_errors).all()


@pytest.mark.slow
def test_a_covariate_far_from_zero_gives_the_centred_answer(town, tmp_path):
    x = np.arange(400) / 400 - 0.5
    y, answers = town.draw(0, factor=np.exp(0.8 * x)), []
    for offset in 0, 2020:
        result = mj.fit(town.model(baseline=mj.Baseline(per_step={"year": x + offset})), y)
        mj.save_model(result, tmp_path / "trend.motac")
        model = mj.load_model(tmp_path / "trend.motac").model
        ahead = mj.forecast_mean(model, y, 2, future={"year": np.full(2, 1 + offset)})
        answers.append([result.log_likelihood, *result.estimates["year"], ahead.sum()])
        assert result.converged
    np.testing.assert_allclose(*answers, rtol=1e-4)
    assert "year stays far from 0" in " ".join(result.findings)


def test_a_result_prints_on_a_console_without_greek(town, result, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    flat = mj.fit(town.model(), np.random.default_rng(0).poisson(0.2, town.y.shape))
    print(result, flat, flat.findings)
    assert b"alpha" in sys.stdout.buffer.getvalue()


def test_the_estimate_grows_with_the_events_that_drift_holds(town, monkeypatch):
    model, asked = town.model(drift=mj.Drift()), []

    def refuse(job, n_bytes, *_, **__):
        asked.append(n_bytes)
        raise mj.TooLargeError(job)

    monkeypatch.setattr("motac_jax.support.hardware.check_memory", refuse)
    for y in 0 * town.y, 1 + town.y:
        with pytest.raises(mj.TooLargeError):
            mj.fit(model, y)
    n_maps = 13
    assert asked[1] - asked[0] > 8 * n_maps * town.y.size
