import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from motac_jax.inference.solver.lbfgsb import Memory, Search, minimize, minimize_from_host
from motac_jax.support.arrays import to_host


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


def test_the_loop_on_the_host_takes_the_steps_of_the_loop_on_the_device(float64):
    def fun(x, visits):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), visits + 1

    both = jax.jit(jax.value_and_grad(fun, has_aux=True))
    # There are more steps than the history holds.
    rest = np.array([-1.2, 1, -1]), np.full(3, -2.0), np.array([2, 2, 0.9]), Search.of(3, 1e-7, 300)
    host = minimize_from_host(lambda *args: to_host(both(*args)), *rest, np.array(0))
    device = jax.jit(lambda: minimize(fun, *rest, np.array(0)))()
    assert host.error <= 1e-7
    assert (host.evaluations, host.aux) == (device.evaluations, device.aux)
    assert host.aux > 16
    np.testing.assert_allclose(host.x, device.x, atol=1e-9)


def test_a_known_curvature_reaches_the_least_of_a_parabola_in_one_step(float64):
    rng = np.random.default_rng(0)
    sizes = np.geomspace(1, 100, 6)
    # It lies so near that the trust region does not bind.
    root, best = rng.normal(size=(9, 6)) * sizes, rng.uniform(-0.1, 0.1, 6) / sizes
    curvature, far = root.T @ root, np.full(6, np.inf)

    def evaluate(x, aux):
        return ((x - best) @ curvature @ (x - best) / 2, aux), curvature @ (x - best)

    known = {"scale": np.sqrt(np.diag(curvature)), "memory": Memory.of(curvature)}
    search = Search.of(6, 1e-6, 50, **known)
    found = minimize_from_host(evaluate, np.zeros(6), -far, far, search, None)
    assert found.evaluations == 2
    np.testing.assert_allclose(found.x, best, atol=1e-9)
