"""The value and gradient of `mj.Likelihood` on the city workload, against the SciPy baseline's."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import Baseline
from benchmarks.harness import Row, median_time, timed


@jax.jit
def _with_lags_held(model: Any, likelihood: Any) -> Any:
    """The baseline's function: the gradient in μ, α, the kernel and κ."""

    def value(moving: Any) -> Any:
        return likelihood(eqx.tree_at(lambda m: m.lags, moving, model.lags))

    return jax.value_and_grad(value)(model)


def compare(kappa: float | None) -> list[Row]:
    """Time each case beside the baseline, which has the exponential kernel throughout."""
    city = workloads.city(dispersion=kappa)
    baseline, family = (
        Baseline(city.d, city.y, workloads.LAGS),
        kappa and mj.NegativeBinomial(kappa),
    )

    def theirs() -> tuple[float, np.ndarray]:
        return baseline(city.mu, city.alpha, workloads.BETA, kappa)

    def row(name: str, at_least: float, **parts: Any) -> Row:
        model = city.model(true=True, family=family, **parts)
        preparing, likelihood = timed(lambda: jax.block_until_ready(mj.Likelihood(model, city.y)))
        model = jax.device_put(model)

        def ours() -> Any:
            return jax.block_until_ready(_with_lags_held(model, likelihood))

        value, slopes = ours()
        if "kernel" in parts:
            np.testing.assert_allclose(value, model.log_likelihood(city.y), rtol=1e-10)
        else:
            expected, gradient = theirs()
            found = np.r_[slopes.alpha, slopes.kernel.beta, *jax.tree.leaves(slopes.family)]
            np.testing.assert_allclose(-value, expected, rtol=1e-10)
            np.testing.assert_allclose(-np.r_[found, slopes.mu], gradient, 1e-7, 1e-5)
        slow, fast = median_time(theirs), median_time(ours, 15)
        detail = f"{1e3 * fast:.1f} ms against {1e3 * slow:.0f} ms; {preparing:.1f} s to prepare"
        return Row(f"Likelihood, {name}", slow / fast, "× faster", at_least, detail=detail)

    if kappa:
        return [row("negative binomial", 3)]
    neural = mj.NeuralKernel(jax.random.key(0))
    return [row("Poisson", 10), row("Poisson, neural kernel", 10, kernel=neural)]


def run() -> list[Row]:
    """Both families."""
    with jax.enable_x64(True):
        return compare(None) + compare(2.0)
