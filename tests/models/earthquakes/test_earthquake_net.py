from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

from motac_jax.models.earthquakes import network
from motac_jax.models.earthquakes.earthquake_net import EarthquakeNet, audit_dispersion
from motac_jax.support.errors import ConvergenceWarning, InputError, UnsupportedError


@pytest.fixture(scope="module")
def fitted(catalogue):
    return EarthquakeNet().fit(catalogue)


@pytest.mark.usefixtures("float64")
def test_gradients_match_lemma_3_20_and_the_prior_is_a_gamma_density():
    rng = np.random.default_rng(0)
    z, y = rng.normal(0, 2.5, (200, 2)), rng.poisson(rng.exponential(3, 200))
    mu, alpha = np.logaddexp(0, z).T + 1e-8
    r, d = 1 / alpha, 1 + alpha * mu
    by_mu = (mu - y) / (mu * d)
    by_alpha = (special.psi(y + r) - special.psi(r) - np.log(d)) / alpha**2 + (mu - y) / (alpha * d)
    both = jax.jit(jax.value_and_grad(lambda z, prior: network.row_losses(z, y, 1.0, prior).sum()))
    loss, gradient = both(z, np.zeros(2))
    np.testing.assert_allclose(gradient, np.c_[by_mu, by_alpha] * special.expit(z), 1e-6, 1e-9)
    log_prior = stats.gamma.logpdf(alpha, 3, scale=1 / 2) - np.log(2**3 / special.gamma(3))
    assert both(z, np.array([2.0, 2.0]))[0] - loss == pytest.approx(-log_prior.sum())


def test_the_forward_pass_is_the_published_one(catalogue, fitted):
    w = fitted.weights
    assert [w[f"matrix_{i}"].shape for i in range(3)] == [(15, 64), (64, 32), (32, 2)]
    hidden = np.c_[w["embedding"], fitted.scaling.next_step(catalogue)]
    for i in range(2):
        hidden = np.maximum(hidden @ w[f"matrix_{i}"] + w[f"bias_{i}"], 0)
    expected = np.logaddexp(0, hidden @ w["matrix_2"] + w["bias_2"]) + 1e-8
    forecast = fitted.forecast(catalogue)
    np.testing.assert_allclose(np.c_[forecast.mean, 1 / forecast.dispersion], expected, 1e-4)


def test_the_best_epoch_on_the_last_steps_is_kept(catalogue, fitted):
    steps = range(12, 200)
    log_p = np.hstack(
        [fitted.forecast(catalogue.window(0, t)).log_prob(catalogue.values[:, [t]]) for t in steps]
    )
    losses = fitted.validation_losses
    assert losses.min() == pytest.approx(-log_p[:, int(0.85 * 188) :].mean(), rel=1e-5)
    assert losses.argmin() == len(losses) - 6
    assert fitted.log_likelihood == pytest.approx(log_p.sum(), rel=1e-5)
    assert (
        log_p.sum() > stats.poisson.logpmf(catalogue.values[:, 12:], catalogue.values.mean()).sum()
    )


@pytest.mark.parametrize(("n_rows", "size"), [(1000, 64), (20_000, 128), (300_000, 1024)])
def test_an_epoch_draws_rows_once_and_drops_a_fifth_of_the_units(n_rows, size):
    rows = network.Examples(np.arange(n_rows), np.ones((n_rows, 1)), *np.ones((2, n_rows)))
    batches, kept, n_batches = next(network._epochs(rows, np.random.default_rng(0)))
    used = batches.weight > 0
    assert batches.y.shape == (256, size)
    assert used.any(axis=1).sum() == n_batches
    assert len(np.unique(batches.cell[used])) == used.sum() == min(n_rows, 2**18)
    assert kept[used].mean() == pytest.approx(0.8, abs=0.005)


def test_a_fit_depends_on_its_seed_and_not_on_earlier_fits_or_float64(catalogue, fitted):
    with jax.enable_x64(True):
        again = fitted.fit(catalogue)
    np.testing.assert_array_equal(again.validation_losses, fitted.validation_losses)
    assert EarthquakeNet(seed=1).fit(catalogue).log_likelihood != fitted.log_likelihood


def test_the_audit_shows_a_strong_prior_narrowing_the_dispersion(catalogue):
    free, held = (
        audit_dispersion(EarthquakeNet(overdispersion_prior=p), catalogue, holdout=10, seeds=[3, 4])
        for p in (None, (501, 250))
    )
    assert [(row["seed"], row["n"]) for row in free] == [(3, 60), (4, 60)]
    for loose, tight in zip(free, held, strict=True):
        assert tight["median"] == pytest.approx(2, rel=0.2)
        assert tight["q90"] - tight["q10"] < loose["q90"] - loose["q10"]
    with pytest.raises(UnsupportedError, match="no dispersion"):
        audit_dispersion(EarthquakeNet(family="poisson"), catalogue, holdout=10)


def test_large_counts_are_within_reach(catalogue):
    rates = np.linspace(500, 3000, 6)[:, None]
    counts = replace(catalogue, values=np.random.default_rng(0).poisson(rates, (6, 200)), log=None)
    np.testing.assert_allclose(EarthquakeNet().fit(counts).forecast(counts).mean, rates, 0.2)


def test_stopping_short_warns(catalogue):
    with pytest.warns(ConvergenceWarning, match="raise max_epochs"):
        assert not EarthquakeNet(max_epochs=2).fit(catalogue).converged


@pytest.mark.parametrize(
    "options",
    [
        {"family": "normal"},
        {"features": "all"},
        {"seed": -1},
        {"overdispersion_prior": (0.5, 1)},
        {"overdispersion_prior": (2, 1), "family": "poisson"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        EarthquakeNet(**options)
