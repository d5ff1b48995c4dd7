"""Rates that are followed on the host, step by step."""

import numpy as np
import pytest

import motac_jax as mj
from motac_jax.hawkes.forecast import origin as history
from motac_jax.hawkes.recorded import Recorded


@pytest.mark.parametrize("worth_skipping", [0, np.inf])
def test_they_equal_the_scans_whether_or_not_empty_cells_are_skipped(
    town, worth_skipping, float64, monkeypatch
):
    monkeypatch.setattr(history, "_WORTH_SKIPPING", worth_skipping)
    model, y = town.truth(drift=mj.Drift()), np.random.default_rng(0).poisson(0.15, (24, 30))
    past = Recorded.of(mj.Counts(y[:, :20], town.substrate), town.substrate)
    means = history.Outlook(model).means(past, 10)
    found = [next(means), *(means.send((counts, None)) for counts in y.T[20:-1])]
    np.testing.assert_allclose(np.transpose(found), model.intensity(y)[:, 20:], rtol=1e-10)
