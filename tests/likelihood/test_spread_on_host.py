"""Spreading by SciPy gives the value, gradient and fit that the compiled tiles do."""

import pickle

import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.solver.objective import evaluate_on_device
from motac_jax.inference.solver.programs import Call, answer
from motac_jax.likelihood import partition, spread_on_host
from motac_jax.likelihood.planning import EXACT, choose_plan
from motac_jax.likelihood.spread_on_host import SpreadTiles
from tests.likelihood.test_hubs import SUBSTRATE

RNG = np.random.default_rng(0)
Y = RNG.poisson(RNG.gamma(2, 0.03, (SUBSTRATE.n_cells, 1)), (SUBSTRATE.n_cells, 90))
COUNTS = mj.Counts(Y, SUBSTRATE, mj.TimeAxis("2024-01-01"))
WITH_GAPS = mj.Counts(Y, SUBSTRATE, COUNTS.axis, RNG.random(Y.shape) > 0.02)


def drifting(**parts):
    baseline = mj.Baseline(calendar="weekday")
    return mj.RoadHawkes(SUBSTRATE, drift=mj.Drift().on(SUBSTRATE), baseline=baseline, **parts)


def built(problem):
    return problem.build(choose_plan(problem.workload, []))


@pytest.mark.parametrize("chunk_entries", [1, 2**15])
def test_long_lags_get_the_spectra_of_the_products(monkeypatch, float64, chunk_entries):
    monkeypatch.setitem(partition._CHUNK_ENTRIES, True, chunk_entries)
    short, long = (
        built(Problem(drifting(lags=np.ones(n_lags)), COUNTS, Options()))
        .tiles.at(mj.ExponentialKernel(0.02))
        .values
        for n_lags in (16, 17)
    )
    series, steps = np.fft.irfft(long).swapaxes(2, 3), short.shape[2]
    assert series.shape[2] >= steps + 17
    np.testing.assert_allclose(series[:, :, :steps], short, atol=1e-9)
    np.testing.assert_allclose(series[:, :, steps:], 0, atol=1e-9)


@pytest.mark.parametrize("chunk_entries", [1, 2**15])
def test_the_products_are_those_of_the_matrix(monkeypatch, float64, chunk_entries):
    monkeypatch.setitem(partition._CHUNK_ENTRIES, True, chunk_entries)
    problem = Problem(drifting(), COUNTS, Options(), room=120)
    tiles, slots = built(problem).tiles, problem.partition.slots
    for beta in 0.02, 0.0, 0.02:
        matrices = np.zeros((2, *[SUBSTRATE.n_cells] * 2))
        weights = np.exp(-beta * SUBSTRATE.seconds)
        matrices[:, SUBSTRATE.receivers, SUBSTRATE.sources] = weights, -SUBSTRATE.seconds * weights
        found = tiles.at(mj.ExponentialKernel(beta))
        by_slot = found.values.transpose(1, 0, 3, 2).reshape(2, len(found.live), -1)
        np.testing.assert_allclose(by_slot[:, slots, :90], matrices @ Y, rtol=1e-12)
        np.testing.assert_allclose(found.rows[:, slots], matrices.sum(2), rtol=1e-12)
        assert not by_slot[:, ~np.asarray(found.live)].any()
        assert not by_slot[..., 90:].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "parts"),
    [
        (COUNTS, {"lags": mj.GeometricLags()}),
        (COUNTS, {"lags": mj.PowerLawLags(n_lags=30), "family": mj.NegativeBinomial(2.0)}),
        (COUNTS, {"lags": mj.PowerLawLags()}),
        (WITH_GAPS, {}),
    ],
)
def test_the_value_and_gradient_are_those_of_the_compiled_tiles(float64, counts, parts):
    problem = Problem(drifting(**parts), counts, Options())
    x = problem.coordinates.encode(problem.middling | {"alpha": 0.3})
    paths, rest = (built(problem), problem.build(EXACT)), (x, problem.background.first_guess())
    assert isinstance(paths[0].tiles, SpreadTiles)
    found, expected = (answer(Call(evaluate_on_device, problem.objective, p, rest)) for p in paths)
    assert expected[1].all()
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_pickled_fit_finds_its_errors_with_or_without_the_host(monkeypatch):
    result = mj.fit(drifting(), COUNTS)
    copy, errors = pickle.loads(pickle.dumps(result)), result.standard_errors
    monkeypatch.setattr(spread_on_host, "_MOST_TILES", 0)
    assert copy.standard_errors == pytest.approx(errors, rel=1e-4, nan_ok=True)


@pytest.mark.parametrize(
    "changes",
    [
        {"options": Options(path="sparse")},
        {"options": Options(precision="float32")},
        {"options": Options(optimizer_steps=3)},
        {"in_step": True},
        {"model": drifting(kernel=mj.SpeedGatedKernel())},
        {"counts": mj.Counts(Y + 1, SUBSTRATE, COUNTS.axis)},
    ],
)
def test_other_fits_keep_their_compiled_tiles(float64, changes):
    given = {"model": drifting(), "counts": COUNTS, "options": Options()} | changes
    assert not isinstance(built(Problem(**given)).tiles, SpreadTiles)
