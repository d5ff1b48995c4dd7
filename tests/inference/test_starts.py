"""A user's kernel reaches one optimum, with the same errors, from starts far apart."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import motac_jax as mj
from motac_jax.inference.options import Options
from motac_jax.inference.parameters.selection import held_parameters
from motac_jax.inference.problem import Problem
from tests import reference


class Cauchy(eqx.Module):
    log_scale: jax.Array

    def __call__(self, d):
        return 1 / (1 + (d / jnp.exp(self.log_scale)) ** 2)


class Rate(eqx.Module):
    rate: jax.Array

    def __call__(self, d):
        return jnp.exp(-self.rate * d)


class Gaussian(eqx.Module):
    width: jax.Array

    def __call__(self, d):
        return jnp.exp(-((d / self.width) ** 2))


class Power(eqx.Module):
    both: jax.Array

    def __call__(self, d):
        return (1 + (d / self.both[0]) ** 2) ** -self.both[1]


def starts(kind, rng):
    """Seeded, and spread over six orders of magnitude."""
    spread = np.geomspace(1e-3, 1e3, 7) * rng.uniform(0.7, 1.4, 7)
    return {
        Cauchy: np.r_[np.log(30 * spread), 0, 1e-3],
        Rate: 1e-2 * spread,
        Gaussian: 30 * spread,
        Power: np.c_[30 * spread, rng.permutation(spread)],
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Cauchy, Rate, Gaussian, Power])
def test_every_start_ends_at_scipys_optimum(town, kind, float64):
    y = town.draw(0, kernel=lambda d: (1 + (d / 60) ** 2) ** -1.5, factor=30.0, alpha=0.25)
    results = [
        mj.fit(town.model(kernel=kind(np.array(start))), y, stability_mode="off")
        for start in starts(kind, np.random.default_rng(0))
    ]
    first = results[0]
    for result in results:
        assert result.converged
        assert result.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-4)
        assert result.standard_errors == pytest.approx(first.standard_errors, rel=0.01)
        np.testing.assert_allclose(result.kernel_curve(), first.kernel_curve(), 0.01, 1e-4)

    h = reference.intensity(
        np.where(np.eye(24), 0, np.inf), y, np.zeros(24), 1, np.exp, reference.LAGS
    )
    near = np.isfinite(town.d)
    usual = np.array({Cauchy: 4.0, Rate: 0.01, Gaussian: 80.0, Power: [60.0, 1.5]}[kind])

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        w = near * kind(usual * p[25:].reshape(usual.shape))(jnp.where(near, town.d, 0))
        return -jax.scipy.stats.poisson.logpmf(y, 5 * p[1:25, None] + p[0] / 5 * w @ h).sum()

    start = np.ones(25 + usual.size)
    settings = {"jac": True, "bounds": [(1e-9, None)] * len(start), "options": {"ftol": 1e-15}}
    best = optimize.minimize(lambda p: tuple(map(np.array, loss(p))), start, **settings)
    assert first.log_likelihood == pytest.approx(-best.fun, abs=1e-3)


def test_a_parameter_under_stop_gradient_is_not_searched(town, float64):
    class Frozen(Rate):
        def __call__(self, d):
            return jnp.exp(-jax.lax.stop_gradient(self.rate) * d)

    for kind, moves in (Rate, True), (Frozen, False):
        model = town.model(kernel=kind(np.array(50.0)))
        problem = Problem(model, mj.Counts(town.y, town.substrate), Options())
        assert any(problem.suggestions(3)) == moves


def test_a_name_holds_one_thing_or_is_refused(town):
    class Bump(eqx.Module):
        mu: jax.Array
        decay: jax.Array

        def __call__(self, d):
            return jnp.exp(-self.decay * d / self.mu)

    model = town.model(kernel=Bump(np.array(60.0), np.array(1.0)), lags=mj.GeometricLags())
    for name in "mu", "kernel.mu", "lags.decay":
        assert held_parameters(model, Options(fixed=[name])) == {name}
    with pytest.raises(mj.InputError, match=r"could be kernel\.decay or lags\.decay"):
        mj.fit(model, town.y, fixed=["decay"])
