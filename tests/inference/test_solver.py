import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from motac_jax.inference.solver.lbfgsb import Memory, Search, minimize


def test_bounded_rosenbrock_matches_scipy_and_never_leaves_the_box(float64):
    def rosenbrock(x, outside, lower, upper):
        value = (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
        return value, outside | (x < lower).any() | (x > upper).any()

    @jax.jit
    @jax.vmap
    def solve(start, lower, upper):
        fun, search = lambda x, aux: rosenbrock(x, aux, lower, upper), Search.of(3, 1e-7, 300)
        return minimize(fun, start, lower, upper, search, jnp.array(False))

    rng = np.random.default_rng(0)
    lower, upper = rng.uniform(0, 0.6, (12, 3)), rng.uniform(0.7, 3, (12, 3))
    starts = rng.uniform(lower, upper)
    found = solve(starts, lower, upper)
    assert (found.error <= 1e-7).all()
    assert not found.aux.any()
    for i, start in enumerate(starts):
        bounds = optimize.Bounds(lower[i], upper[i])
        best = optimize.minimize(
            optimize.rosen, start, jac=optimize.rosen_der, bounds=bounds, tol=1e-14
        )
        np.testing.assert_allclose(found.x[i], best.x, atol=1e-5)


def test_a_known_curvature_reaches_the_least_of_a_parabola_in_one_step(float64):
    rng = np.random.default_rng(0)
    sizes = np.geomspace(1, 100, 6)
    # It lies so near that the trust region does not bind.
    root, best = rng.normal(size=(9, 6)) * sizes, rng.uniform(-0.1, 0.1, 6) / sizes
    curvature, far = root.T @ root, np.full(6, np.inf)

    def parabola(x, aux):
        return (x - best) @ curvature @ (x - best) / 2, aux

    known = {"scale": np.sqrt(np.diag(curvature)), "memory": Memory.of(curvature)}
    search = Search.of(6, 1e-6, 50, **known)
    found = minimize(parabola, np.zeros(6), -far, far, search, None)
    assert found.evaluations == 2
    np.testing.assert_allclose(found.x, best, atol=1e-9)


@pytest.mark.parametrize("slope", [0.0, 4e-20])
def test_a_flat_coordinate_on_its_bound_does_not_hold_the_others_back(slope, float64):
    def fun(x, aux):
        valley = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return valley + x[2] * (slope + 1e3 * jnp.maximum(x[0] - x[1] - 0.5, 0) ** 2), aux

    def solve(start, upper):
        return minimize(fun, start, np.array([-5.0, -5, 0]), upper, Search.of(3, 1e-7, 100), None)

    starts = np.c_[np.random.default_rng(0).uniform(-2, 2, (32, 2)), np.zeros(32)]
    found = jax.jit(jax.vmap(solve, (0, None)))(starts, np.full(3, 5.0))
    np.testing.assert_allclose(found.x[:, :2], 1, atol=1e-5)
