import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import motac_jax as mj
from motac_jax.inference import recovery

KEY = jax.random.key(0)


def assert_equals_single_fit(found, model, number, replicates, noise=None, **options):
    with jax.enable_x64(True):
        y = model.simulate_observed(
            400, key=jax.random.fold_in(KEY, number), **noise or {}
        ).observed
    single = mj.fit(model, y, **noise or {}, **options)
    rows = found.replicates.filter(setting=number // replicates, replicate=number % replicates)
    assert rows["log_likelihood"][0] == pytest.approx(single.log_likelihood, abs=1e-3)
    for row in rows.iter_rows(named=True):
        expected = single.estimates[row["parameter"]]
        assert (row["estimate"], row["se"]) == pytest.approx(expected[:2], rel=2e-3)


@pytest.mark.slow
def test_a_sweep_compiles_once_and_equals_single_fits(town, compilations):
    grid = {"alpha": [0.1, 0.15, 9.0], "beta": [0.01, 0.03]}
    with pytest.warns(mj.ConvergenceWarning, match="20 replicates exploded"):
        found = mj.recover(town.truth(), steps=400, key=KEY, replicates=10, grid=grid, chunk_size=8)
    for program in "_simulate_each", "solve_many":
        assert sum(program in name for name in compilations) == 1
    assert found.replicates.height == 6 * 10 * 2
    assert set(found.replicates.filter(alpha=9.0)["status"]) == {"explosive"}
    assert_equals_single_fit(found, town.truth(kernel=mj.ExponentialKernel(0.03)), 33, 10)

    rows = found.replicates.filter(setting=3, parameter="beta")
    summary = found.summary.filter(setting=3, parameter="beta").row(0, named=True)
    errors = rows["estimate"].to_numpy() - 0.03
    assert (summary["alpha"], summary["true"], summary["converged"]) == (0.15, 0.03, 10)
    assert summary["bias"] == pytest.approx(errors.mean())
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert summary["coverage"] == ((rows["low"] <= 0.03) & (rows["high"] >= 0.03)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("per_cell", [False, True])
def test_a_sweep_with_the_other_parts(town, per_cell):
    baseline = mj.Baseline(per_step={"rain": np.sin(np.arange(400))}, coefficients={"rain": 0.3})
    family = mj.NegativeBinomial(1.0, per_cell=per_cell)
    model = town.truth(family=family, lags=mj.GeometricLags(0.5, n_lags=4), baseline=baseline)
    noise = {"detection_probability": 0.8, "false_positive_rate": 0.02}
    options = {"burn_in": 4, "shrink_mu": True, "mu_laplacian": 2.0 * per_cell}
    found = mj.recover(model, steps=400, key=KEY, replicates=2, **noise, **options)
    assert_equals_single_fit(found, model, 1, 2, noise, **options)


@pytest.mark.slow
def test_large_counts_are_recovered_too(town):
    truth = town.truth(mu=40 * town.mu)
    found = mj.recover(truth, steps=400, key=KEY, replicates=2, chunk_size=1)
    assert found.summary["median_relative_bias"].abs().max() < 0.2


@pytest.mark.slow
def test_one_at_a_time_is_the_same_as_under_vmap(town):
    one, three = (
        mj.recover(town.truth(), steps=400, key=KEY, replicates=3, chunk_size=size).replicates
        for size in (1, 3)
    )
    assert one["estimate"].to_numpy() == pytest.approx(three["estimate"].to_numpy(), rel=1e-6)
    assert one["se"].to_numpy() == pytest.approx(three["se"].to_numpy(), rel=1e-4)


@pytest.mark.slow
def test_a_replicate_with_no_curvature_does_not_count_as_covering(town, monkeypatch):
    spoilers, measured = iter([1.0, np.nan]), recovery.curvature_at

    def spoilt(problem, plan, end, model):
        return measured(problem, plan, end._replace(gradient=end.gradient * next(spoilers)), model)

    monkeypatch.setattr(recovery, "curvature_at", spoilt)
    with pytest.warns(mj.ConvergenceWarning, match="1 replicates"):
        found = mj.recover(town.truth(), steps=400, key=KEY, replicates=2, chunk_size=1)
    assert found.replicates["status"].to_list() == ["converged"] * 2 + ["not converged"] * 2
    assert found.summary["converged"].to_list() == [1, 1]


def test_bad_sweeps_are_explained(town):
    for options, message in (
        ({"grid": {"gamma": [1]}}, "choose from mu, alpha, beta"),
        ({"grid": {"alpha": [-1]}}, "non-negative"),
        ({"grid": {"alpha": []}}, "at least one value"),
        ({"ridge": 1}, "no option 'ridge'"),
    ):
        with pytest.raises(mj.InputError, match=message):
            mj.recover(town.truth(), steps=400, key=KEY, **options)


@pytest.mark.slow
def test_several_types_equal_their_single_fit(crimes):
    grid = {"alpha.battery": [0.04], "beta": [0.02]}
    found = mj.recover(crimes.truth(), steps=400, key=KEY, replicates=2, grid=grid)
    alpha = np.where([[0, 1, 0], [0, 0, 0], [0, 1, 0]], 0.04, crimes.alpha)
    models = crimes.truth().models.items()
    truth = mj.MultitypeHawkes(
        {k: eqx.tree_at(lambda m: m.kernel.beta, own, 0.02) for k, own in models}, alpha
    )
    with jax.enable_x64(True):
        y = truth.simulate(400, key=jax.random.fold_in(KEY, 1))
    single = mj.fit(truth, y).alpha
    assert found.summary.height == 3 * 4
    for m, receiver in enumerate(crimes.types):
        for n, source in enumerate(crimes.types):
            name = "alpha" if m == n else f"alpha.{source}"
            row = found.replicates.filter(replicate=1, type=receiver, parameter=name)
            expected = alpha[m, n], *np.take(single[receiver][source], [0, 2, 3])
            assert row.select("true", "estimate", "low", "high").row(0) == pytest.approx(
                expected, abs=1e-3
            )


@pytest.mark.slow
def test_a_drifting_sweep_draws_from_the_law_that_it_fits(town, optimised):
    truth = town.truth(drift=mj.Drift())
    with jax.enable_x64(True):
        late, steady = (
            recovery._simulated(own, 400, KEY, np.arange(64))[..., 200:].mean((1, 2, 3))
            for own in (truth, town.truth())
        )
    level = np.linalg.solve(np.eye(24) - town.alpha * np.exp(-town.beta * town.d), town.mu).mean()
    assert 0.7 < late.mean() / level < 1.3
    assert late.var() / steady.var() > stats.f.ppf(0.999, 63, 63)
    found = mj.recover(truth, steps=400, key=KEY, replicates=64)
    row = found.summary.filter(parameter="alpha").row(0, named=True)
    assert row["converged"] == 64
    assert row["coverage"] >= 0.88
