import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from motac_jax.inference.solver import lbfgsb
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


@pytest.mark.parametrize("slope", [0.0, 4e-21])
def test_a_flat_coordinate_on_its_bound_does_not_change_the_others_step(slope, float64):
    """Such as the strength of a type that never occurs. The step is that for a clear slope."""
    rng, propose = np.random.default_rng(0), jax.jit(lbfgsb._proposal)
    for _ in range(50):
        z, gradient = np.r_[rng.uniform(10, 100, 3), 0], rng.normal(0, 30, 3)
        root, box = rng.normal(size=(6, 4)), (np.zeros(4), z + 100)
        for memory in Memory.blank(4)._replace(theta=np.array(480.0)), Memory.of(root.T @ root):
            flat, clear = (propose(z, np.r_[gradient, x], memory, 1.0, box) for x in (slope, 1.0))
            np.testing.assert_allclose(flat, clear, atol=1e-9)
