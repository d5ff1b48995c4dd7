"""The running sum of the lagged counts, by blocks and by FFT, against SciPy's filter."""

import jax
import numpy as np
import pytest
from scipy import signal

from motac_jax.likelihood.drift.cumulative import summed_history


@pytest.mark.parametrize(
    ("n_lags", "steps"), [(1, 16), (14, 48), (16, 64), (17, 64), (730, 96), (5, 4800)]
)
def test_the_summed_history_and_its_gradient_are_those_of_a_filter(float64, n_lags, steps):
    rng = np.random.default_rng(0)
    given = rng.random(n_lags), rng.random(steps), rng.random((steps, 3))
    slope = rng.normal(size=(steps, 3))

    def filtered(g, gain, x):
        return np.cumsum(gain[:, None] * signal.lfilter(np.r_[0, g], [1], x, axis=0), 0)

    @jax.jit
    def both(*given):
        found, pull = jax.vjp(lambda g, gain, x: summed_history(g, gain)(x), *given)
        return found, pull(slope)

    found, gradients = both(*given)
    np.testing.assert_allclose(found, filtered(*given), rtol=1e-12, atol=1e-12)
    for i, gradient in enumerate(gradients):  # it is linear in each argument
        change = rng.normal(size=gradient.shape)
        expected = (slope * filtered(*given[:i], change, *given[i + 1 :])).sum()
        assert (gradient * change).sum() == pytest.approx(expected, rel=1e-9)
