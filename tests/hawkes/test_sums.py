"""The batched sums of drift, against loops."""

import numpy as np
import pytest

from motac_jax.hawkes.drift.sums import WINDOWS, Discounting, sums_by_phase, weights_at_end
from motac_jax.support.products import sums_of_rows


@pytest.mark.parametrize("seed", range(3))
def test_discounted_sums_pass_over_steps_that_are_not_recorded(seed, float64):
    rng = np.random.default_rng(seed)
    x, recorded = rng.poisson(1, (48, 5)), 1.0 * (rng.random(48) < 0.8)
    now, expected = rng.random((len(WINDOWS), 5)), []
    before, weights = Discounting.of(recorded).sums(now, x), weights_at_end(recorded)
    after = weights[:, :1] * now + sums_of_rows(weights[:, 1:], x.T)
    for counts, is_recorded in zip(x, recorded, strict=True):
        expected.append(now)
        if is_recorded:
            now = np.exp(-1 / np.array(WINDOWS))[:, None] * now + counts
    np.testing.assert_allclose(before, np.stack(expected, 1), rtol=1e-13)
    np.testing.assert_allclose(after, now, rtol=1e-13)


@pytest.mark.parametrize("period", [1, 7])
def test_sums_by_phase(period, float64):
    rng = np.random.default_rng(period)
    x, recorded = rng.poisson(1, (30, 2)), 1.0 * (rng.random(30) < 0.8)
    before = sums_by_phase(x, recorded, period)
    kept = x * recorded[:, None]
    np.testing.assert_allclose(before, [kept[t % period : t : period].sum(0) for t in range(30)])
