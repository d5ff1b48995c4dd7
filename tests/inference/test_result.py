"""A result is a plain value."""

import copy
import io
import pickle

import jax
import numpy as np
import optax
import pytest

import motac_jax as mj


class Census(pickle.Pickler):
    """Notes the type of everything that can be reached from an object."""

    def __init__(self):
        super().__init__(io.BytesIO())
        self.types = set()

    def persistent_id(self, thing):
        self.types.add(type(thing).__name__)


def test_it_pickles_and_copies_before_and_after_its_standard_errors(town):
    options = {"devices": jax.devices()[:1], "optimizer": optax.sgd(0.1), "optimizer_steps": 0}
    result = mj.fit(town.model(), town.y, **options)
    copies = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)]
    text = str(result)
    for other in *copies, pickle.loads(pickle.dumps(result)):
        assert str(other) == text
        assert other.standard_errors == pytest.approx(result.standard_errors, rel=1e-12)
    (census := Census()).dump(result)
    assert "RoadHawkes" in census.types
    assert not census.types & {"Problem", "Partition", "Objective", "Device", "ArrayImpl"}


@pytest.mark.slow
def test_an_interval_stays_within_its_parameters_range(town):
    truth = town.truth(lags=mj.GeometricLags(0.9, n_lags=3))
    draws = [truth.simulate(town.steps, key=jax.random.key(seed)) for seed in range(8)]
    results = [mj.fit(truth, y, stability_mode="off") for y in draws]
    assert np.nanmax([result.estimates["decay"].high for result in results]) == 1
