"""The standard error of each μ, with the shared parameters held."""

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from motac_jax.hawkes.model import RoadHawkes, intensity_of
from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.inference.options import Options
from motac_jax.inference.profile.priors import links_between
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.probability.distributions import Distribution
from motac_jax.support.arrays import Array, as_float, compiled

_AT_ZERO = 1e-8  # expected events
_COLUMNS = 256


def rate_errors(
    model: RoadHawkes, data: ScoredCounts, options: Options, shape: float
) -> np.ndarray:
    """`(cells,)` standard errors, from the curvature of the penalised likelihood in μ.

    `shape` is that of the gamma prior on μ, or 0 with none. The result is NaN for a μ at 0, and
    infinite for one of which nothing is known.
    """
    rates = data.recorded.mean_record(intensity_of(model, data.recorded))
    information = np.asarray(
        _information(distribution_of(model.family, 2), data.scored_counts, rates)
    )
    factor = data.design.factor(model.baseline.coefficients)
    exposure = data.sum_over_steps(factor)
    free = (model.mu * exposure > _AT_ZERO) | (exposure == 0)
    information = information * data.detected
    curvature = np.maximum(data.sum_over_steps(information * factor**2), 0) + 2 * options.mu_ridge
    curvature += shape / np.where(model.mu > 0, model.mu, np.inf) ** 2
    errors = np.full(len(free), np.nan)
    if options.mu_laplacian:
        links = options.mu_laplacian * links_between(model.substrate, options.mu_neighbours)
        hessian = sparse.csr_array(2 * csgraph.laplacian(links) + sparse.diags_array(curvature))
        errors[free] = np.sqrt(_inverse_diagonal(hessian[free][:, free]))
    else:
        with np.errstate(divide="ignore"):
            errors[free] = 1 / np.sqrt(curvature[free])
    return errors


@compiled
def _information(distribution: Distribution, y: Array, rates: jax.Array) -> jax.Array:
    return -distribution.slopes(as_float(y), rates)[1]


def _inverse_diagonal(matrix: sparse.csr_array) -> np.ndarray:
    n, diagonal = matrix.shape[0], [np.zeros(0)]
    if n:
        # The slight ridge keeps cells of which nothing is known from making it singular.
        factors = linalg.splu(sparse.csc_array(matrix + 1e-12 * sparse.eye_array(n)))
    for first in range(0, n, _COLUMNS):
        units = np.eye(n, min(_COLUMNS, n - first), -first)
        diagonal.append(np.diagonal(factors.solve(units), -first))
    return np.concatenate(diagonal)
