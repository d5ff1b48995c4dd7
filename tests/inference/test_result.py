"""A result is a plain value."""

import copy
import io
import pickle

import jax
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
