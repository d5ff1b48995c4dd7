import numpy as np
import pytest
from scipy import sparse

from motac_jax.data.counts import Counts, EventLog, as_counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError

PAIR = Substrate.from_travel_times(np.zeros((2, 2)))
Y = np.array([[0, 1, 2], [3, 0, 5]])


@pytest.mark.parametrize("y", [Y, Y.astype(float), Y.tolist(), sparse.csr_array(Y), Y.astype("u1")])
def test_any_whole_numbers_are_counts(y):
    counts = Counts(y, PAIR)
    np.testing.assert_array_equal(np.asarray(counts), Y)
    assert (counts.shape, counts.n_events, counts.values.dtype) == ((2, 3), 11, np.int16)


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(
    ("value", "rule"),
    [(-1, "negative"), (0.5, "whole"), (np.nan, "finite"), (np.inf, "finite"), (2.0**31, "below")],
)
def test_a_bad_value_is_located(form, value, rule):
    y = Y.astype(float)
    y[1, 2] = value
    with pytest.raises(InputError, match=f"cell 1, step 2 holds .*{rule}"):
        Counts(form(y), PAIR)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.T, "y.T"),
        (Y[0], "single cell"),
        (Y.astype(str), "numbers"),
        (np.ma.masked_less(Y, 1), "masked"),
    ],
)
def test_bad_arrays(y, message):
    with pytest.raises(InputError, match=message):
        Counts(y, PAIR)


def test_large_counts_do_not_wrap():
    assert Counts(Y * 2**15, PAIR).n_events == 11 * 2**15


def test_only_unobserved_steps_may_be_nan():
    y = np.where([False, True, False], np.nan, Y)
    assert Counts(y, PAIR, observed=[1, 0, 1]).values[:, 1].tolist() == [0, 0]
    with pytest.raises(InputError, match="finite"):
        Counts(y, PAIR, observed=[0, 1, 1])
    with pytest.raises(InputError, match="each of the 3 steps"):
        Counts(Y, PAIR, observed=[True])


def test_masks_combine():
    counts = as_counts(Counts(Y, PAIR, observed=[0, 1, 1]), PAIR, [1, 1, 0])
    assert counts.mask.tolist() == [False, True, False]


def test_a_window_holds_nothing_else():
    log = EventLog(np.arange(3) % 2, np.array(["2024-01-01", "2024-01-02", "2024-01-03"], "M8[us]"))
    counts = Counts(Y, PAIR, TimeAxis("2024-01-01"), log=log)
    window = counts.window(1, 2)
    assert (window.axis, window.log.cell.tolist()) == (TimeAxis("2024-01-02"), [1])
    assert not np.shares_memory(window.values, counts.values)
    with pytest.raises(InputError, match="not within"):
        counts.window(2, 4)
