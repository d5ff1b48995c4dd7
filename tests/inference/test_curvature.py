"""The interval of a quantity at 0, from a curvature that is given."""

import numpy as np
import pytest

from motac_jax.inference.results.uncertainty import Z95, Curvature


def upper_end(hessian, slope=2.0):
    x, gradient = np.array([0.0, 1.0]), np.array([slope, 0])
    gradients = gradient + 1e-4 * np.vstack([np.zeros(2), hessian])
    curvature = Curvature(x, np.zeros(2), np.full(2, 9), gradients)
    return curvature.from_zero([place[0] for place in curvature.places], 0).high


def test_it_ends_where_the_profile_has_fallen_far_enough():
    end = upper_end([[52, 30], [30, 25]])
    assert 2 * end + (52 - 30**2 / 25 - 2) * end**2 / 2 == pytest.approx(Z95**2 / 2)


@pytest.mark.parametrize("unknown", [np.nan, np.inf])
def test_an_unknown_curvature_leaves_it_to_the_slope(unknown):
    assert 2 * upper_end([[52, unknown], [30, 25]]) == pytest.approx(Z95**2 / 2)
