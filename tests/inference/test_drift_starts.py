"""How a fit with drift finds its start."""

import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.search import starts
from motac_jax.inference.solver.programs import answer
from motac_jax.likelihood.planning import choose_plan
from motac_jax.support.arrays import with_fields
from tests import reference


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [None, 2.0])
def test_the_alpha_factor_is_the_most_probable_multiple_of_the_excitation(town, float64, kappa):
    family = mj.NegativeBinomial(kappa) if kappa else mj.Poisson()
    y, model = town.draw(0, steps=300, kappa=kappa), town.truth(drift=mj.Drift(), family=family)
    problem = Problem(model, mj.Counts(y, town.substrate), Options())
    path, x = problem.build(choose_plan(problem.workload, [])), starts.plain_start(problem, {}, 0.8)
    asked = with_fields(problem.background.first_guess(), fits_alpha_factor=np.ones(()))
    found = answer(problem.evaluation(path, x, asked)).aux
    model, alpha_factor = problem.model_at(x, found), found.inner.alpha_factor

    def rates(weights):
        own = with_fields(model, drift=with_fields(model.drift, weights=weights))
        kernel = reference.exponential(model.kernel.beta)
        return reference.drifting_intensity(town.d, y, own, kernel, np.ones(300))[:, 100:]

    excitation = rates(0 * model.drift.weights)
    rate = rates(model.drift.weights) + (alpha_factor - 1) * excitation
    slopes = (y[:, 100:] / rate - 1) / (1 + rate / (kappa or np.inf))
    assert alpha_factor < 0.8
    excess, branching = found.inner.shares.sum() - 1, found.inner.shares[-1] / alpha_factor
    pull = problem.objective.profile.balance.stiffness[int(excess > 0)] * excess * branching
    assert (slopes * excitation).sum() + 1 / alpha_factor - 1 - pull == pytest.approx(0, abs=1e-3)
    assert answer(problem.evaluation(path, x, found.inner)).aux.inner.alpha_factor == 1


class Ramp(mj.Part):
    """It is negative at the farthest neighbours once `slope` is a little steeper than it starts."""

    slope: jax.Array

    def __call__(self, seconds):
        return 1 - self.slope * seconds

    def domains(self, reach):
        return {"slope": mj.Domain(0, scale=0.1 / reach.far)}

    def starts(self, reach, count):
        return [{"slope": 0.999 / reach.far}]


@pytest.mark.slow
def test_a_first_step_to_a_negative_kernel_is_taken_back(town):
    y, model = town.draw(0, steps=300), town.model(kernel=Ramp(np.array(1e-3)), drift=mj.Drift())
    with pytest.warns(mj.ConvergenceWarning):
        result = mj.fit(model, y, max_iterations=5, stability_mode="off")
    assert np.isfinite(result.log_likelihood)
    assert result.model.kernel(town.substrate.seconds).min() >= 0
