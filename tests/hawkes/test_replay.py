"""Going through a history in runs gives what one product, and one filter, of the whole give."""

import numpy as np
import pytest
from scipy import signal, sparse

from motac_jax.hawkes.replay import RunningTotals, runs_of


@pytest.mark.parametrize("mean", [0, 0.02, 3])
@pytest.mark.parametrize(("cells", "steps"), [(1, 5), (700, 431), (20_000, 19)])
def test_runs_hold_the_products_and_the_sums_of_the_earlier_steps(mean, cells, steps):
    rng = np.random.default_rng(0)
    y, recorded = rng.poisson(mean, (cells, steps)).astype(np.int16), rng.random(steps) < 0.9
    matrix = sparse.csr_array(
        (rng.random(4 * cells), rng.integers(cells, size=(2, 4 * cells))), (cells, cells)
    )
    whole = np.stack([y, matrix @ y]).transpose(2, 0, 1)
    start, totals = np.ones((1, 2, cells)), RunningTotals(np.ones((2, cells)), 0.8)
    sums = signal.lfilter([1], [1, -0.8], np.vstack([start, whole[recorded]]), axis=0)
    before, visited = sums[np.cumsum(recorded) - recorded], []
    for run, products in runs_of(y, [matrix]):
        visited += range(steps)[run]
        np.testing.assert_allclose(products, whole[run], rtol=1e-13)
        np.testing.assert_allclose(totals.before_each(products, recorded[run]), before[run], 1e-13)
    assert visited == list(range(steps))
