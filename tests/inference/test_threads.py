"""An evaluation that the cores share is that of a single program."""

import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference import threads
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.solver import programs
from motac_jax.inference.solver.objective import evaluate_on_device
from motac_jax.likelihood import partition
from motac_jax.likelihood.planning import PathPlan
from tests.likelihood.test_hubs import SUBSTRATE, Y

COUNTS = mj.Counts(Y, SUBSTRATE, mj.TimeAxis("2024-01-01"))


@pytest.fixture(autouse=True)
def seven_chunks_for_three_cores(monkeypatch):
    monkeypatch.setitem(partition._CHUNK_ENTRIES, True, 1)
    monkeypatch.setattr(threads, "n_cores", lambda: 3)


def drifting(**parts):
    baseline = mj.Baseline(calendar="weekday")
    return mj.RoadHawkes(SUBSTRATE, drift=mj.Drift().on(SUBSTRATE), baseline=baseline, **parts)


def set_up(model, path="sparse"):
    problem = Problem(model, COUNTS, Options())
    x = problem.coordinates.encode(problem.middling | {"alpha": 0.3})
    return problem.objective, problem.build(PathPlan(path)), x, problem.background.first_guess()


@pytest.mark.slow
@pytest.mark.parametrize("n_lags", [14, 30])
def test_the_value_and_gradient_are_those_of_one_program(float64, n_lags):
    objective, path, *rest = set_up(drifting(lags=mj.GeometricLags(n_lags=n_lags)))
    assert len(path.so_far) == 7
    assert threads.can_share(objective, path)
    whole = programs.answer(programs.Call(evaluate_on_device, objective, path, tuple(rest)))
    shared = threads.evaluate(objective, path, *rest)
    assert whole[1].all()
    for found, expected in zip(jax.tree.leaves(shared), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_a_large_fit_compiles_each_part_once_and_gives_the_same_errors(monkeypatch, compilations):
    whole = mj.fit(drifting(), COUNTS, path="sparse")
    errors = whole.standard_errors
    monkeypatch.setattr(partition, "_SMALL_ENTRIES", 0)
    monkeypatch.setattr(partition, "_SMALL_ENTRIES", 0)
    monkeypatch.delattr(programs, "solve")
    compilations.clear()
    shared = mj.fit(drifting(), COUNTS, path="sparse")
    assert shared.converged
    assert shared.parameters == pytest.approx(whole.parameters, rel=1e-7)
    assert shared.standard_errors == pytest.approx(errors, rel=1e-5, nan_ok=True)
    assert len(parts := [name for name in compilations if "share" in name]) == len(set(parts))


def test_rates_of_every_cell_and_dense_tiles_stay_in_one_program(float64):
    assert not threads.can_share(*set_up(drifting(family=mj.NegativeBinomial(2.0)))[:2])
    assert not threads.can_share(*set_up(drifting(), "tiles")[:2])
