from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from motac_jax.models.earthquakes.features import training_panel
from motac_jax.models.earthquakes.glm import OVERDISPERSION_GRID, GLMForecaster


@pytest.fixture(scope="module")
def design(catalogue):
    x, y, _ = training_panel("test", catalogue, "enhanced")
    return y.astype(float), sm.add_constant(x)  # SciPy may take log Γ of int16 in float32


def test_poisson_matches_statsmodels(catalogue, design):
    model = GLMForecaster(family="poisson").fit(catalogue)
    other = sm.GLM(*design, sm.families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(model.coefficients, other.params, atol=1e-7)
    assert model.log_likelihood == pytest.approx(other.llf, abs=1e-7)
    np.testing.assert_allclose(
        model.forecast(catalogue.window(0, 199)).mean[:, 0], other.mu[-6:], 1e-6
    )


def test_bisection_finds_the_best_of_the_whole_grid(catalogue, design):
    model = GLMForecaster().fit(catalogue)
    families = [sm.families.NegativeBinomial(alpha=alpha) for alpha in OVERDISPERSION_GRID]
    fits = [sm.GLM(*design, family).fit(tol=1e-12) for family in families]
    best = max(fits, key=lambda fit: fit.llf)
    assert 1 / model.dispersion == pytest.approx(best.family.alpha)
    assert model.log_likelihood == pytest.approx(best.llf, abs=1e-7)
    np.testing.assert_allclose(model.coefficients, best.params, atol=1e-5)


def test_constant_counts_fit_and_are_called_poisson(catalogue):
    counts = replace(catalogue, values=np.full((6, 200), 3), log=None)
    model = GLMForecaster().fit(counts)
    np.testing.assert_allclose(model.forecast(counts).mean, 3)
    assert "poisson-glm will do" in model.describe()["findings"][-1]


def test_a_forecast_stays_below_the_largest_training_count(catalogue):
    model = replace(
        GLMForecaster(family="poisson").fit(catalogue), coefficients=np.r_[900, np.zeros(7)]
    )
    np.testing.assert_allclose(model.forecast(catalogue).mean, catalogue.values[:, 12:].max())
