"""Fits of several types reach the joint optimum, and say what leads to what."""

import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import motac_jax as mj
from tests import reference


@pytest.fixture(scope="module")
def result(crimes):
    return mj.fit(crimes.model(), crimes.y)


def field(matrix, name):
    return np.array([[getattr(link, name) for link in row.values()] for row in matrix.values()])


def one_type(crimes, y, m):
    """Minus type `m`'s log-likelihood by SciPy, at its row of α, log β and each μ."""
    d = crimes.town.d
    lagged = sum(
        g * np.pad(y, ((0, 0), (0, 0), (lag, 0)))[..., : y.shape[-1]]
        for lag, g in enumerate(crimes.lags[m], 1)
    )

    def loss(x):
        rates = x[4:, None] + np.exp(-np.exp(x[3]) * d) @ np.tensordot(x[:3], lagged, 1)
        return -stats.poisson.logpmf(y[m], rates).sum()

    return loss


def minimum(loss, start, bounds):
    return optimize.minimize(loss, start, bounds=bounds, options={"ftol": 1e-13, "maxfun": 10**5})


def test_the_fit_is_scipys_optimum(crimes, result, float64):
    assert result.converged
    scan = float(result.model.log_likelihood(crimes.y))
    assert result.log_likelihood == pytest.approx(scan, abs=1e-6)
    start = np.r_[0.05, 0.05, 0.05, np.log(0.02), crimes.mu[2]]
    best = minimum(
        one_type(crimes, crimes.y, 2), start, [(0, 1)] * 3 + [(-9, 0)] + [(1e-9, 5)] * 24
    )
    np.testing.assert_allclose(result.model.alpha[2], best.x[:3], atol=2e-4)


@pytest.mark.slow
def test_an_entry_at_zero_has_the_profile_likelihoods_limit(crimes):
    fits = ((y, mj.fit(crimes.model(), y)) for y in map(crimes.draw, range(10)))
    y, result = next(fit for fit in fits if not fit[1].model.alpha.all())
    m, n = np.argwhere(result.model.alpha == 0)[0]
    own, high = result.model.models[crimes.types[m]], field(result.alpha, "high")[m, n]
    start = np.r_[result.model.alpha[m], np.log(own.kernel.beta), own.mu]
    loss, bounds = one_type(crimes, y, m), [(0, 1)] * 3 + [(-9, 0)] + [(1e-9, 5)] * 24
    bounds[n] = high, high
    assert minimum(loss, start, bounds).fun - loss(start) == pytest.approx(1.92, rel=0.15)


@pytest.mark.slow
def test_a_known_matrix_is_recovered_within_its_intervals(crimes):
    fits = [mj.fit(crimes.model(), crimes.draw(seed)).alpha for seed in range(1, 31)]
    value, low, high = (
        np.array([field(x, name) for x in fits]) for name in ("value", "low", "high")
    )
    covered, is_zero = (low <= crimes.alpha) & (crimes.alpha <= high), crimes.alpha == 0
    for entries in covered[:, is_zero], covered[:, ~is_zero]:
        assert stats.binom.cdf(entries.sum(), entries.size, 0.95) > 0.001
    assert np.isfinite(high).all()
    np.testing.assert_allclose(np.median(value, 0), crimes.alpha, rtol=0.1, atol=0.005)


def test_the_summary_says_what_leads_to_what(crimes, result):
    links = {line.split(":")[0] for line in result.findings if " leads to " in line.split(":")[0]}
    links -= {result.findings[-1]}
    assert {"assault leads to battery", "theft leads to assault"} <= links
    assert links <= {
        "assault leads to battery",
        "theft leads to assault",
        "battery leads to assault",
    }
    model = result.model.models["battery"]
    reach = np.exp(-model.kernel.beta * crimes.town.d).sum(1).mean()
    link = result.offspring["battery"]["assault"]
    assert link.value == pytest.approx(result.model.alpha[1, 2] * reach)
    row = next(line for line in str(result).splitlines() if line.startswith("assault  "))
    assert row.split("  ")[-2:][0].startswith(f"{link.value:.3f} ({link.low:.3f} to ")
    assert "<td>assault</td>" in result._repr_html_()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_type_with_no_event_fits_and_explains_nothing(crimes):
    result = mj.fit(crimes.model(), crimes.y * np.array([1, 1, 0])[:, None, None])
    assert result.converged
    assert not result.model.alpha[2, :2].any()
    assert not result.model.alpha[:2, 2].any()
    assert result.alpha["theft"]["assault"].high == np.inf
    assert "unknown" in str(result)


def test_warnings_name_their_type(crimes):
    with pytest.warns(mj.ConvergenceWarning) as caught:
        result = mj.fit(crimes.model(), crimes.y, max_iterations=1)
    assert [str(each.message).split(":")[0] for each in caught] == list(crimes.types)
    assert not result.converged
    assert "did not converge" in result.findings[0]


@pytest.mark.slow
def test_the_stability_modes_judge_the_types_together(crimes):
    y = np.zeros_like(crimes.y)
    y[0, :, 0:24:2] = y[1, :, 1:24:2] = np.rint(1.6 ** np.arange(12))
    observed = np.arange(400) < 24
    with pytest.warns(mj.StabilityWarning, match="explosive"):
        assert mj.fit(crimes.model(), y, observed=observed).spectral_radius > 1
    assert mj.fit(crimes.model(), y, observed=observed, stability_mode="reject").branching_bound < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ({}, {"path": "sparse", "fixed": "alpha"}),
        ({"family": mj.NegativeBinomial()}, {"path": "sparse", "shrink_mu": True}),
        ({}, {"observed": np.arange(400) % 50 != 7}),
        ({"drift": mj.Drift()}, {"observed": np.arange(400) % 50 != 7}),
        ({"drift": mj.Drift(), "family": mj.NegativeBinomial()}, {"path": "sparse"}),
    ],
)
def test_every_path_gives_the_scans_likelihood(crimes, parts, options, float64):
    model = crimes.truth(**parts)
    result = mj.fit(model, crimes.y, **options)
    assert result.converged
    scan = result.model.log_likelihood(crimes.y, observed=options.get("observed"))
    assert result.log_likelihood == pytest.approx(float(scan), abs=1e-6)
    if "fixed" in options:
        np.testing.assert_allclose(result.model.alpha, crimes.alpha, rtol=1e-12)
        assert np.isnan(field(result.alpha, "high")).all()


@pytest.mark.slow
def test_a_shared_map_is_borrowed_and_not_taken_for_excitation():
    rng = np.random.default_rng(0)
    cells = mj.Substrate.from_travel_times(reference.travel_times(300, rng, side_s=2000))
    rates = rng.gamma(0.7, 1, (300, 1)) * np.array([0.3, 0.02])[:, None, None]
    y = rng.poisson(rates, (2, 300, 300))
    counts = mj.Counts.of_types({"common": mj.Counts(y[0], cells), "rare": mj.Counts(y[1], cells)})
    fitted = mj.HawkesForecaster().fit(counts)
    assert "show no type leading to another" in fitted.result.findings[0]
    alone, key = mj.HawkesForecaster().fit(counts.types["rare"]), jax.random.key(0)
    means = fitted.forecast(counts, 1, key=key).types["rare"], alone.forecast(y[1], 1, key=key)
    together, apart = (np.mean((each.mean - rates[1]) ** 2) for each in means)
    assert together < apart / 2
