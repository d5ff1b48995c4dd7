"""Parts from outside the package can do what the built-in ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import motac_jax as mj
from motac_jax.inference.problem import Problem
from motac_jax.inference.results.result import record_of
from motac_jax.inference.solver.programs import answer
from tests import reference

KEY = jax.random.key(0)


class Delayed(mj.Lags):
    """Binomial weights over four lags: an effect that may peak late."""

    chance: jax.Array

    def __len__(self):
        return 4

    @property
    def weights(self):
        p, q = self.chance, 1 - self.chance
        return jnp.stack([q**3, 3 * p * q**2, 3 * p**2 * q, p**3])

    def domains(self, reach):
        return {"chance": mj.Domain(low=0, high=1, scale=0.2)}


def delayed(town, chance, steps=1500):
    g, kernel = np.asarray(Delayed(np.array(chance))), reference.exponential(town.beta)
    return reference.simulate(town.d, town.mu, 0.15, kernel, g, steps, np.random.default_rng(0))


@pytest.mark.slow
def test_a_constrained_lag_kernel_is_fitted_forecast_with_saved_and_loaded(town, tmp_path, float64):
    y = delayed(town, 0.6)
    result = mj.fit(town.model(lags=Delayed(jnp.array(0.1))), y)
    model, estimate = result.model, result.estimates["chance"]
    assert result.converged
    assert result.log_likelihood == pytest.approx(town.log_likelihood(model, y), rel=1e-11)
    assert abs(estimate.value - 0.6) < 3 * estimate.se

    def log_likelihood(p):
        parts = {"kernel": mj.ExponentialKernel(p[1]), "lags": Delayed(p[2])}
        return town.model(mu=p[3:], alpha=p[0], **parts).log_likelihood(y)

    point = np.r_[model.alpha, model.kernel.beta, model.lags.chance, model.mu]
    covariance = np.linalg.inv(-jax.jit(jax.hessian(log_likelihood))(point))
    assert estimate.se == pytest.approx(np.sqrt(covariance[2, 2]), rel=1e-3)
    assert "chance" in str(result)

    kernel, g = reference.exponential(model.kernel.beta), np.asarray(model.lags)
    longer = np.pad(y, ((0, 0), (0, 1)))
    expected = reference.intensity(town.d, longer, model.mu, model.alpha, kernel, g)[:, -1]
    mj.save_model(result, path := tmp_path / "own.motac")
    rebuilt = mj.load_model(path, lags=Delayed(jnp.array(0.0)))
    assert rebuilt.model.lags.chance == model.lags.chance
    for saved in mj.load_model(path), rebuilt:
        np.testing.assert_allclose(saved.forecast(3, key=KEY).mean[:, 0], expected, rtol=1e-10)
    with pytest.raises(mj.InputError, match="no kernel of your own"):
        mj.load_model(path, kernel=mj.ExponentialKernel())

    # Data that ask for a longer delay than the domain allows stop at its edge.
    g, kernel = np.array([0, 0, 0, 1.0]), reference.exponential(town.beta)
    late = reference.simulate(town.d, town.mu, 0.15, kernel, g, 1500, np.random.default_rng(1))

    class Early(Delayed):
        def domains(self, reach):
            return {"chance": mj.Domain(low=0, high=0.5, scale=0.2)}

    stopped = mj.fit(town.model(lags=Early(jnp.array(0.1))), late)
    assert stopped.converged
    assert stopped.parameters["chance"] == pytest.approx(0.5, abs=1e-12)
    assert "no standard error: chance" in " ".join(stopped.findings)


@pytest.mark.slow
def test_the_gradient_is_finite_however_the_lags_sum_is_rounded(town, float64):
    record = record_of(mj.fit(town.model(lags=Delayed(jnp.array(0.1))), delayed(town, 0.6)))
    problem = Problem(record.start, record.data.counts, record.options)
    path, inner = problem.build(record.plan), problem.background.inner_of(record.model)
    for x in record.solution.x + np.random.default_rng(0).normal(0, 1e-4, (100, 3)):
        assert np.isfinite(answer(problem.evaluation(path, x, inner)).gradient).all()


def test_no_standard_error_comes_from_a_gradient_that_is_not_finite(town):
    y = town.draw(0)
    best = mj.fit(town.model(), y).model
    edge = best.kernel.beta * (1 + 5e-5)

    class Broken(mj.ExponentialKernel):
        """Has no derivative just above the best β."""

        def __call__(self, d):
            room = edge - self.beta
            return super().__call__(d) + jnp.where(room > 0, 0 * jnp.sqrt(room), 0)

    result = mj.fit(town.model(mu=best.mu, alpha=best.alpha, kernel=Broken(best.kernel.beta)), y)
    with pytest.warns(mj.MotacWarning, match="gradient is not finite"):
        assert result.standard_errors == {"alpha": np.inf, "beta": np.inf}
    assert np.isinf(result.mu_standard_errors).all()


class Overdispersed(mj.Family):
    """The negative binomial in terms of 1 / κ."""

    excess: jax.Array

    @property
    def dispersion(self):
        return 1 / self.excess

    def domains(self, reach):
        return {"excess": mj.Domain(low=1e-6, scale=0.1)}


class Ridge(mj.Baseline):
    """Rain can only raise the rate, and its effect is pulled towards 0."""

    def domains(self, reach):
        return {"rain": mj.Domain(low=0)}

    def penalty(self):
        return 500 * self.coefficients["rain"] ** 2


@pytest.mark.slow
def test_a_family_and_a_penalised_background(town, tmp_path):
    rain = np.sin(np.arange(town.steps))
    y = town.draw(3, alpha=0, kappa=2.0, factor=np.exp(0.4 * rain))
    parts = {"family": Overdispersed(jnp.array(1.0)), "baseline": Ridge(per_step={"rain": rain})}
    result = mj.fit(town.model(mu=town.mu, alpha=0, **parts), y, fixed=["alpha", "mu"])

    def loss(p):
        rates = np.outer(town.mu, np.exp(p[1] * rain))
        return 500 * p[1] ** 2 - reference.log_probabilities(y, rates, 1 / p[0]).sum()

    best = optimize.minimize(loss, [1, 0.1], method="Nelder-Mead", options={"xatol": 1e-7})
    assert [result.parameters[k] for k in ("excess", "rain")] == pytest.approx(best.x, rel=1e-4)

    mj.save_model(result, path := tmp_path / "own.motac")
    assert mj.load_model(path).model.family.dispersion == pytest.approx(1 / best.x[0], rel=1e-4)
    rebuilt = mj.load_model(path, family=Overdispersed(jnp.array(9.0)), baseline=Ridge()).model
    jax.tree.map(np.testing.assert_array_equal, rebuilt, result.model)


class Window(mj.Part):
    """A bump at a travel time that a search from far away would never feel."""

    centre: jax.Array

    def __call__(self, d):
        return jnp.exp(-(((d - self.centre) / 15) ** 2))

    def domains(self, reach):
        return {"centre": mj.Domain(0, 10 * reach.far, scale=reach.far)}

    def starts(self, reach, count):
        return [{"centre": centre} for centre in np.linspace(0.8, 0.2, count) * reach.far]


@pytest.mark.slow
def test_a_kernel_suggests_its_own_starts(town):
    y = town.draw(4, alpha=0.25, kernel=lambda d: np.exp(-(((d - 110) / 15) ** 2)), steps=1500)
    result = mj.fit(town.model(kernel=Window(jnp.array(500.0))), y, stability_mode="off")
    assert result.parameters["centre"] == pytest.approx(110, abs=5)


def test_a_part_that_breaks_its_own_declaration_is_refused(town):
    class Plain(Delayed):
        chance: float

    class Short(Delayed):
        def __len__(self):
            return 3

    for lags, message in (
        (Delayed(jnp.array(1.5)), "chance must be at least 0 and at most 1, but holds 1.5"),
        (Plain(0.5), "a parameter is a floating-point array"),
        (Short(jnp.array(0.5)), r"4 weights but a len\(\) of 3"),
    ):
        with pytest.raises(mj.InputError, match=message):
            town.model(lags=lags)
    with pytest.raises(mj.InputError, match="low < high"):
        mj.Domain(1, 0)
