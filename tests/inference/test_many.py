"""`fit_many` is `fit`, many times."""

import numpy as np
import pytest

import motac_jax as mj


def assert_same(many, single):
    assert many.converged == single.converged
    assert many.log_likelihood == pytest.approx(single.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(many.model.mu, single.model.mu, rtol=1e-4, atol=1e-6)
    assert many.model.alpha == pytest.approx(single.model.alpha, rel=1e-4, abs=1e-8)


@pytest.mark.slow
def test_256_data_sets_equal_256_fits_and_compile_once(town, compilations, optimised):
    # A quarter have no excitation, as in a permutation test, and so end on plateaus.
    rng, ys = np.random.default_rng(0), [town.draw(seed) for seed in range(16)]
    ys = np.stack([rng.binomial(ys[i % 16], 0.9) for i in range(256)])
    ys[::4] = rng.permuted(ys[::4], axis=2)
    results = mj.fit_many(town.model(), ys, stability_mode="off")
    assert sum("solve" in name for name in compilations) == 1
    assert len(results) == 256
    assert any(result.model.alpha == 0 for result in results)
    for result, y in zip(results, ys, strict=True):
        assert_same(result, single := mj.fit(town.model(), y, stability_mode="off"))
    assert result.standard_errors == pytest.approx(single.standard_errors, rel=1e-3)


@pytest.mark.slow
def test_it_takes_the_options_of_fit_and_warns_once(town):
    model, ys = town.model(family=mj.NegativeBinomial()), [town.draw(i, kappa=2) for i in range(3)]
    results = mj.fit_many(model, ys, shrink_mu=True, burn_in=5, chunk_size=2)
    for result, y in zip(results, ys, strict=True):
        assert_same(result, mj.fit(model, y, shrink_mu=True, burn_in=5))
    with pytest.warns(mj.ConvergenceWarning, match="in 3 of 3 data sets") as caught:
        mj.fit_many(model, ys, shrink_mu=True, max_iterations=1, chunk_size=2)
    assert len(caught) == 1


@pytest.mark.slow
def test_a_few_data_sets_equal_their_fits(town):
    ys = [town.y, town.draw(2, alpha=0)]
    for result, y in zip(mj.fit_many(town.model(), ys), ys, strict=True):
        assert_same(result, mj.fit(town.model(), y))


def test_a_bad_data_set_is_named(town, crimes):
    with pytest.raises(mj.InputError, match="data set 1: cell 0, step 0 holds -1"):
        mj.fit_many(town.model(), [town.y, np.full_like(town.y, -1)])
    with pytest.raises(mj.InputError, match="for one, use fit"):
        mj.fit_many(town.model(), town.y)
    with pytest.raises(mj.InputError, match="no option 'shrink'"):
        mj.fit_many(town.model(), [town.y], shrink=True)
    with pytest.raises(mj.InputError, match=r"\(sets, types, cells, steps\); for one, use fit"):
        mj.fit_many(crimes.model(), crimes.y)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, mj.NegativeBinomial()])
def test_with_drift(town, family):
    model, ys = town.model(drift=mj.Drift(), family=family), [town.draw(i, kappa=2) for i in (0, 1)]
    for result, y in zip(mj.fit_many(model, ys), ys, strict=True):
        assert_same(result, mj.fit(model, y))


@pytest.mark.slow
@pytest.mark.parametrize("drift", [None, mj.Drift()])
def test_with_several_types(crimes, drift):
    model, ys = crimes.model(drift=drift), [crimes.y, crimes.counts(crimes.draw(1))]
    for result, y in zip(mj.fit_many(model, ys), ys, strict=True):
        single = mj.fit(model, y)
        assert result.log_likelihood == pytest.approx(single.log_likelihood, abs=1e-4)
        np.testing.assert_allclose(result.model.alpha, single.model.alpha, atol=1e-5)
    with pytest.warns(mj.ConvergenceWarning, match=r"in 2 of 2 data sets.* 0, \w+: the fit did"):
        mj.fit_many(model, ys, max_iterations=0)
