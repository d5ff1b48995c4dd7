"""The maps that a fit finds in batches, chunk by chunk, are those that the scan comes to."""

import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference.drift import settings
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.search import starts
from motac_jax.inference.solver.objective import evaluate_on_device
from motac_jax.inference.solver.programs import Call, answer
from motac_jax.likelihood import partition
from motac_jax.likelihood.planning import PathPlan
from motac_jax.support.padding import Room
from tests.likelihood.test_hubs import SUBSTRATE, Y

CELLS, STEPS = Y.shape
EXPOSURE = np.arange(CELLS) % 9 / 4


@pytest.mark.parametrize(
    ("path", "step", "family"),
    [
        ("sparse", "1d", mj.Poisson()),
        pytest.param("tiles", "1h", mj.NegativeBinomial(2.0), marks=pytest.mark.slow),
        pytest.param("sparse", "1w", mj.Poisson(), marks=pytest.mark.slow),
    ],
)
def test_the_objective_has_the_scans_likelihood(monkeypatch, float64, path, step, family):
    monkeypatch.setitem(partition._CHUNK_ENTRIES, True, 1)
    # These counts are too even to be given a pattern for each place.
    monkeypatch.setattr(settings, "local_cycle", lambda *_: np.array(0.6))
    is_open = (np.arange(STEPS) % 11 != 3) & (np.arange(STEPS) > 1)
    exposure = np.outer(EXPOSURE, is_open) if step == "1h" else EXPOSURE
    y = Y * (np.reshape(exposure, (CELLS, -1)) > 0)
    counts = mj.Counts(y, SUBSTRATE, mj.TimeAxis("2024-01-01", step))
    parts = {"drift": mj.Drift(), "baseline": mj.Baseline(exposure=exposure), "family": family}
    parts["mu"] = 0.1 + np.arange(CELLS) % 5
    problem = Problem(mj.RoadHawkes(SUBSTRATE, **parts), counts, Options(), Room(STEPS + 40))
    assert problem.background.profile.setting.local_cycle == 0.6

    x, inner, *_ = starts.neutral_start(problem)
    call = Call(evaluate_on_device, problem.objective, problem.build(PathPlan(path)), (x, inner))
    (_, found), _ = answer(call)
    assert problem.partition.n_chunks > 1
    expected = float(problem.model_at(x, found).log_likelihood(counts))
    assert found.log_likelihood - problem.data.log_factorials == pytest.approx(expected, rel=1e-10)
