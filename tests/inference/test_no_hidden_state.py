"""A fit depends on its arguments as they were at the call, and leaves nothing behind."""

import gc
import pickle
import weakref

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.likelihood.planning import PathPlan
from motac_jax.support.padding import aligned_zeros, bucket


def test_a_fit_is_not_changed_by_a_later_change_to_its_arrays(town, tmp_path):
    y, held = town.y.astype(np.int16), ["beta"]
    counts = mj.Counts(y, town.substrate)
    clean, result = (
        mj.fit(town.truth(), town.y, fixed=["beta"]),
        mj.fit(town.truth(), counts, fixed=held),
    )
    np.random.default_rng(0).shuffle(y, axis=1)
    counts.values[0], held[0] = 0, "alpha"
    assert result.estimates["alpha"] == clean.estimates["alpha"]
    assert result.shares == clean.shares
    mj.save_model(result, tmp_path / "model.motac")
    np.testing.assert_array_equal(mj.load_model(tmp_path / "model.motac").history.values, town.y)


def test_a_prepared_likelihood_is_not_changed_either(town):
    y, model = aligned_zeros(town.y.shape, np.int16), town.truth(drift=mj.Drift())
    y[:] = town.y  # at an address where JAX would use it in place
    likelihood = mj.Likelihood(model, y)
    before = float(likelihood(model))
    y[:] = 0
    assert float(likelihood(model)) == before


def test_the_padded_sizes_do_not_depend_on_an_earlier_fit(town):
    def shapes(y):
        problem = Problem(town.model(), mj.Counts(y, town.substrate), Options())
        return jax.tree.map(np.shape, problem.build(PathPlan("sparse")))

    alone = shapes(town.y)
    assert not eqx.tree_equal(shapes(town.draw(2, factor=1.6)), alone)
    assert eqx.tree_equal(shapes(town.y), alone)


def test_no_set_up_outlives_the_call(town, monkeypatch):
    made, set_up = [], Problem.__init__

    def spy(self, *args, **kwargs):
        made.append(weakref.ref(self))
        set_up(self, *args, **kwargs)

    monkeypatch.setattr(Problem, "__init__", spy)
    result = mj.fit(town.model(), town.y)
    assert pickle.loads(pickle.dumps(result)).standard_errors == result.standard_errors
    gc.collect()
    assert [each() for each in made] == [None] * 3


def test_a_substrate_is_freed_with_its_last_user(town):
    substrate = mj.Substrate.from_travel_times(town.d)
    size, model = len(pickle.dumps(substrate)), mj.RoadHawkes(substrate, lags=[0.5, 0.3, 0.2])
    mj.forecast_mean(mj.fit(model, town.y).model, town.y, 1)
    assert len(pickle.dumps(substrate)) < size + 200
    reference = weakref.ref(substrate)
    del substrate, model
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("seed", range(3))
def test_a_bucket_holds_its_size_with_at_most_a_quarter_to_spare(seed):
    for size in np.random.default_rng(seed).lognormal(6, 3, 300).astype(int) + 1:
        assert size <= bucket(size) == bucket(bucket(size)) <= 1.25 * size
