"""Which parameters a fit moves, and within what domains."""

import warnings
from dataclasses import replace

import numpy as np

from motac_jax.hawkes.layout import reach_of
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts import Domain
from motac_jax.inference.options import Options
from motac_jax.inference.parameters import Shared, domains_of, matching, parameters_of
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.errors import DataWarning

SMALL_BRANCHING = 0.05
LARGEST_BOUND = 0.999
"""Where `stability_mode="reject"` stops the branching bound."""


def held_parameters(model: RoadHawkes, options: Options) -> set[str]:
    """The names of the parameters that stay as given, "mu" among them."""
    names, domains = list(parameters_of(model)), domains_of(model, reach_of(model.substrate))
    held = {name for name, domain in domains.items() if domain.role == "setting"}
    held -= matching(options.free, names, "free")
    held |= matching(options.fixed, ["mu", *names], "fixed")
    if "alpha" in held and model.alpha == 0:
        held |= matching(["kernel", "lags"], names, "fixed")
    return held


def fitted_domains(
    shared: Shared, held: set[str], data: ScoredCounts, options: Options
) -> dict[str, Domain]:
    """The domain of each parameter that is fitted, every one with a scale."""
    most = LARGEST_BOUND if options.stability_mode == "reject" else 1e3
    declared = {"alpha": Domain(0, most, SMALL_BRANCHING)}
    declared |= domains_of(shared, reach_of(data.substrate))
    effects = {f"baseline.{k}": _effect_scale(k, v, data) for k, v in data.design.columns.items()}
    fitted = {}
    for name, value in parameters_of(shared).items():
        domain = declared.get(name, Domain())
        if name not in held and domain.role != "data":
            scale = domain.scale or effects.get(name) or _size(value, domain)
            fitted[name] = replace(domain, scale=scale)
    return fitted


def _size(value: np.ndarray, domain: Domain) -> float:
    """All that is known of the scale of an undeclared scalar is its size."""
    if value.size > 1 or not value.item():
        return 1.0
    return abs(1 / value.item() if domain.reciprocal else value.item()) / 2


def _effect_scale(name: str, column: np.ndarray, data: ScoredCounts) -> float:
    """The size of a coefficient that has a large effect."""
    column = column[:, data.scored] if column.shape[1] > 1 else column
    mean, spread = abs(column.mean()), column.std()
    if spread <= 1e-12 * mean:
        return 1 / (mean or 1)
    if mean > 100 * spread:
        warnings.warn(
            f"{name!r} has mean {mean:.4g} and spread {spread:.3g}, so exp(γx) may overflow; "
            "subtract its mean",
            DataWarning,
            stacklevel=2,
        )
    return 0.5 / spread
