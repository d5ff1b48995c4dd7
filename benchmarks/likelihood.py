"""The value and gradient of `mj.Likelihood` on the city workload, against the SciPy baseline's."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import Baseline
from benchmarks.harness import Row, median_time, timed


def _plain(model: Any) -> Any:
    """What the baseline differentiates."""
    return model.alpha, model.kernel, model.family, model.mu


def _weights(model: Any) -> Any:
    """With drift, its weights take the place of μ, as they do in a fit."""
    return model.alpha, model.kernel, model.family, model.drift.weights


def _weights_and_start(model: Any) -> Any:
    return *_weights(model), model.mu


@eqx.filter_jit
def _value_and_gradient(model: Any, likelihood: Any, moving: Callable[[Any], Any]) -> Any:
    def value(parts: Any) -> Any:
        return likelihood(eqx.tree_at(moving, model, parts))

    return jax.value_and_grad(value)(moving(model))


def compare(kappa: float | None) -> list[Row]:
    """Time each case beside the baseline, which has the exponential kernel and no drift."""
    city = workloads.city(dispersion=kappa)
    baseline, family = (
        Baseline(city.d, city.y, workloads.LAGS),
        kappa and mj.NegativeBinomial(kappa),
    )

    def theirs() -> tuple[float, np.ndarray]:
        return baseline(city.mu, city.alpha, workloads.BETA, kappa)

    def row(name: str, at_least: float, moving: Any = _plain, **parts: Any) -> Row:
        model = city.model(true=True, family=family, **parts)
        preparing, likelihood = timed(lambda: jax.block_until_ready(mj.Likelihood(model, city.y)))
        model = jax.device_put(model)

        def ours() -> Any:
            return jax.block_until_ready(_value_and_gradient(model, likelihood, moving))

        value, slopes = ours()
        if parts:
            np.testing.assert_allclose(value, model.log_likelihood(city.y), rtol=1e-10)
        else:
            expected, gradient = theirs()
            found = np.hstack(jax.tree.leaves(slopes))
            np.testing.assert_allclose(-value, expected, rtol=1e-10)
            np.testing.assert_allclose(-found, gradient, 1e-7, 1e-5)
        slow, fast = median_time(theirs), median_time(ours, 15)
        detail = f"{1e3 * fast:.1f} ms against {1e3 * slow:.0f} ms; {preparing:.1f} s to prepare"
        return Row(f"Likelihood, {name}", slow / fast, "× faster", at_least, detail=detail)

    if kappa:
        return [row("negative binomial", 4)]
    neural = mj.NeuralKernel(jax.random.key(0))
    drift = mj.Drift(mj.Drift().weights / 2, period=7, local_cycle=0.5)
    return [
        row("Poisson", 10),
        row("Poisson, neural kernel", 10, kernel=neural),
        row("Poisson with drift", 2, _weights, drift=drift),
        row("the same, and in the μ that it starts from", 2, _weights_and_start, drift=drift),
    ]


def run() -> list[Row]:
    """Both families."""
    with jax.enable_x64(True):
        return compare(None) + compare(2.0)
