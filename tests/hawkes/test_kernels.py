import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import motac_jax as mj

D = np.linspace(0, 400, 81)


def test_the_speed_gate_follows_its_formula():
    kernel = mj.SpeedGatedKernel(beta=0.02, max_travel_time_s=200, speed_gate_smoothness_s=20)
    np.testing.assert_allclose(kernel(D), np.exp(-0.02 * D) * special.expit((200 - D) / 20), 1e-5)


@pytest.mark.parametrize("monotone", [False, True])
def test_a_neural_kernel_keeps_its_promises_for_any_weights(monotone, float64):
    rng, rises = np.random.default_rng(0), []
    kernel = mj.NeuralKernel(key=jax.random.key(0), monotone=monotone)
    for _ in range(20):
        weights = np.asarray(jax.tree.map(lambda x: rng.normal(0, 2, x.shape), kernel)(D))
        assert (weights > 0).all()
        assert weights[0] == pytest.approx(1)
        rises.append((np.diff(weights) > 1e-12).any())
    assert any(rises) != monotone


def test_a_neural_kernel_takes_its_scale_from_the_substrate(town):
    kernel = town.model(kernel=mj.NeuralKernel(jax.random.key(0))).kernel
    assert kernel.scale_s == town.substrate.seconds.max()


class Root(eqx.Module):
    scale: jax.Array

    def __call__(self, d):
        return jnp.exp(-jnp.sqrt(self.scale * d))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (0.5, "function or a module instance"),
        (mj.ExponentialKernel, "function or a module instance"),
        (lambda d: 1 - d / 100, r"non-negative, but W\(110\)"),
        (lambda d: 1 / d, r"finite, but W\(0\) = inf"),
        (lambda d: d.sum(), "one weight per travel time"),
        (lambda d: d[:, None], r"shape \(61, 1\)"),
        (lambda d: d / d.sum(), "its own travel time alone"),
        (lambda d: 1.0 if d < 5 else 0.0, "failed on a vector"),
        (lambda d: np.exp(-np.asarray(d)), "use jax.numpy"),
        (Root(np.array(0.1)), "gradient .* is not finite"),
    ],
)
def test_a_bad_kernel_is_explained(kernel, message):
    with pytest.raises(mj.InputError, match=message):
        mj.validate_kernel_fn(kernel)


def test_a_model_checks_a_users_kernel(town):
    for good in mj.SpeedGatedKernel(), mj.NeuralKernel(jax.random.key(0)), lambda d: d < 100:
        mj.validate_kernel_fn(good)
    with pytest.raises(mj.InputError, match="non-negative"):
        town.model(kernel=lambda d: -d)


def test_lag_kernels_follow_their_formulas():
    lag = np.arange(1, 301)
    for lags, shape in (
        (mj.GeometricLags(0.9, n_lags=300), 0.9 ** (lag - 1)),
        (mj.PowerLawLags(1.3, 0.2, n_lags=300), (lag - 1 + 0.2) ** -1.3),
        (mj.FreeLags(lag), lag),
    ):
        np.testing.assert_allclose(lags, shape / shape.sum(), rtol=2e-5)
    assert np.asarray(mj.PowerLawLags(20, 1e-6)).sum() == pytest.approx(1)
    with pytest.raises(mj.InputError, match="at most 1"):
        mj.GeometricLags(3)


@pytest.mark.parametrize("decay", [1e-6, 0.7, 1.0])
def test_geometric_weights_on_the_host_are_the_compiled_ones(float64, decay):
    lags = mj.GeometricLags(decay)
    np.testing.assert_allclose(np.asarray(lags), lags.weights, rtol=1e-12)
