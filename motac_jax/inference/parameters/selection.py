"""Which parameters a fit moves, and within what domains."""

import warnings
from dataclasses import replace

import numpy as np

from motac_jax.hawkes.cross import alpha_of
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.part import Domain
from motac_jax.hawkes.reach import reach_of
from motac_jax.inference.options import Options
from motac_jax.inference.parameters.shared import Shared, domains_of, matching, parameters_of
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import with_fields
from motac_jax.support.errors import DataWarning

_FAR, _CONSTANT = 50, 1e12  # a covariate's mean, in standard deviations

STRENGTHS = ("alpha", "cross.strength")
"""The parameters that are fitted as branching ratios. They come first, and are held together."""

SMALL_BRANCHING = 0.05
LARGEST_BOUND = 0.999
"""Where `stability_mode="reject"` stops the branching bound."""


def held_parameters(model: RoadHawkes, options: Options) -> set[str]:
    """The names of the parameters that stay as given, "mu" and "drift" among them."""
    names, domains = list(parameters_of(model)), domains_of(model, reach_of(model.substrate))
    held = {name for name, domain in domains.items() if domain.role == "setting"}
    held -= matching(options.free, names, "free")
    held |= matching(options.fixed, ["mu", *["drift"] * (model.drift is not None), *names], "fixed")
    if "alpha" in held:
        held |= set(STRENGTHS) & set(names)
        if not np.any(alpha_of(model)):
            held |= matching(["kernel", "lags"], names, "fixed")
    return held


def fitted_domains(
    shared: Shared, held: set[str], data: ScoredCounts, options: Options
) -> dict[str, Domain]:
    """The domain of each parameter that is fitted."""
    most = LARGEST_BOUND if options.stability_mode == "reject" else 1e3
    declared = dict.fromkeys(STRENGTHS, Domain(0, most, SMALL_BRANCHING))
    declared |= domains_of(shared, reach_of(data.substrate))
    effects = {f"baseline.{k}": _effect_scale(k, v, data) for k, v in data.design.columns.items()}
    fitted = {}
    for name in parameters_of(shared):
        domain = declared.get(name, Domain())
        if name not in held and domain.role != "data":
            fitted[name] = replace(domain, scale=domain.scale or effects.get(name))
    return fitted


def centred(model: RoadHawkes, data: ScoredCounts) -> RoadHawkes:
    """`model` with each covariate that stays far from 0 centred, and μ rescaled to keep λ."""
    baseline, mu = model.baseline, model.mu
    centres = dict(baseline.centres)
    for name in baseline.covariates:
        mean, spread = _moments(data.design.columns[name], data)
        if _FAR * spread < abs(mean) < _CONSTANT * spread:
            centres[name] = centres.get(name, 0.0) + mean
            mu = mu * np.exp(np.clip(baseline.coefficients[name] * mean, -300, 300))
    return with_fields(model, mu=mu, baseline=with_fields(baseline, centres=tuple(centres.items())))


def _moments(column: np.ndarray, data: ScoredCounts) -> tuple[float, float]:
    column = column[:, data.scored] if column.shape[1] > 1 else column
    return float(column.mean()), float(column.std())


def _effect_scale(name: str, column: np.ndarray, data: ScoredCounts) -> float:
    """The size of a coefficient that has a large effect."""
    mean, spread = _moments(column, data)
    if abs(mean) >= _CONSTANT * spread:
        return 1 / (abs(mean) or 1)
    if abs(mean) > 2 * _FAR * spread:  # with μ held, it was not centred
        warnings.warn(
            f"{name!r} has mean {mean:.4g} and spread {spread:.3g}, so exp(γx) may overflow; "
            "subtract its mean",
            DataWarning,
            stacklevel=2,
        )
    return 0.5 / spread
