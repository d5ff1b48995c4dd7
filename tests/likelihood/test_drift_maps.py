"""Drift's maps are the same whether NumPy or the compiled program finds them."""

import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference.drift import maps as maps_by_chunk
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.likelihood import maps_on_host, partition
from motac_jax.likelihood.planning import PathPlan
from motac_jax.support.arrays import with_fields
from tests.likelihood.test_hubs import SUBSTRATE, Y

CELLS, STEPS = Y.shape
EXPOSURE = np.arange(CELLS) % 9 / 4


def built(problem, path):
    """With a pattern for each place, which these counts are too even to be given."""
    background = problem.background
    background._drift = with_fields(background._drift, local_cycle=np.array(0.6))
    return problem.build(PathPlan(path))


@pytest.mark.parametrize(
    ("path", "step", "precision"),
    [
        ("sparse", "1d", "float64"),
        pytest.param("tiles", "1h", "float32", marks=pytest.mark.slow),
        pytest.param("sparse", "1w", "float64", marks=pytest.mark.slow),
    ],
)
def test_the_compiled_maps_are_numpys(monkeypatch, float64, path, step, precision):
    monkeypatch.setitem(partition._CHUNK_ENTRIES, True, 1)
    monkeypatch.setattr(maps_by_chunk, "_MOST_CHUNKS", 2)
    monkeypatch.setattr(maps_on_host, "_GROUP", 50)
    recorded = (np.arange(STEPS) % 11 != 3) & (np.arange(STEPS) > 1)
    y, axis = Y * (EXPOSURE > 0)[:, None], mj.TimeAxis("2024-01-01", step)
    model = mj.RoadHawkes(SUBSTRATE, drift=mj.Drift(), baseline=mj.Baseline(exposure=EXPOSURE))
    given = model, mj.Counts(y, SUBSTRATE, axis, recorded), Options(precision=precision), STEPS + 40
    expected = built(Problem(*given), path)
    monkeypatch.setattr(partition, "_SMALL_ENTRIES", 0)
    monkeypatch.delattr(maps_on_host, "fill")
    found = built(Problem(*given), path)

    assert expected.everywhere[:STEPS].any(0).all()
    np.testing.assert_allclose(found.at_events, expected.at_events, rtol=1e-12)
    np.testing.assert_allclose(found.everywhere[:STEPS], expected.everywhere[:STEPS], rtol=1e-12)
    np.testing.assert_allclose(found.levels[:, :STEPS], expected.levels[:, :STEPS], rtol=1e-12)
