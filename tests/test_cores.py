"""Work in threads keeps its order, its errors and the caller's JAX settings."""

import threading

import jax
import pytest

from motac_jax.support.cores import in_threads
from motac_jax.support.overlap import one_ahead


def where(item):
    is_callers = threading.current_thread() is threading.main_thread()
    return item, is_callers, jax.numpy.zeros(()).dtype, jax.config.jax_threefry_partitionable


def test_all_items_but_the_first_go_to_other_threads():
    found = list(in_threads(where, range(5), 2))
    assert found == [(item, item == 0, "float64", True) for item in range(5)]


def test_a_context_of_the_callers_holds_for_every_item():
    with jax.threefry_partitionable(False):
        found = list(in_threads(where, range(5), 2))
    assert found == [(item, True, "float64", False) for item in range(5)]


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda item: 1 / item, [2, 1, 0, 1], 2))


def test_items_made_ahead_keep_their_order_and_their_error():
    items = one_ahead(1 / item for item in [2, 1, 0])
    assert (next(items), next(items)) == (0.5, 1)
    with pytest.raises(ZeroDivisionError):
        next(items)
