"""A Hawkes fit in plain values, as JSON and a model file keep it."""

import math
from typing import Any

from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.inference.results.multitype import Matrix, MultitypeResult, records_of
from motac_jax.inference.results.record import shares_of
from motac_jax.inference.results.result import FitResult, record_of, result_of


def description(result: FitResult | MultitypeResult) -> dict[str, Any]:
    """A fit's estimates and findings, with `None` for a standard error that does not exist."""
    overall = {
        "converged": result.converged,
        "log_likelihood": result.log_likelihood,
        "aic": result.aic,
        "branching_bound": result.branching_bound,
        "spectral_radius": result.spectral_radius,
        "findings": list(result.findings),
    }
    return overall | (_of_one(result) if isinstance(result, FitResult) else _of_several(result))


def outline(result: FitResult | MultitypeResult) -> dict[str, Any]:
    """The "shares" and whether there is "drift", of all events and of any "types"."""
    records = records_of(result)
    found: dict[str, Any] = {
        "shares": shares_of(records),
        "drift": any(own.background.drift for own in records),
    }
    if isinstance(result, MultitypeResult):
        pairs = zip(result.model.types, records, strict=True)
        found["types"] = {name: outline(result_of(own)) for name, own in pairs}
    return found


def _of_one(result: FitResult) -> dict[str, Any]:
    return {
        "parameters": result.parameters,
        "standard_errors": {name: _finite(se) for name, se in result.standard_errors.items()},
        "shares": result.shares,
        "cautions": list(record_of(result).cautions),
        "drift": result.drift and result.drift._asdict(),
        "shocks": (shocks := result.model.shocks)
        and {k: float(x) for k, x in vars(shocks).items()},
        "momentum": (learnt := record_of(result).learnt)
        and {"weight": float(learnt.momentum.weight), "change": learnt.change},
        "family": distribution_of(result.model.family).code,
        "calendar": list(result.model.baseline.calendar),
        "path": result.path,
    }


def _of_several(result: MultitypeResult) -> dict[str, Any]:
    records, types = records_of(result), {}
    for name, record in zip(result.model.types, records, strict=True):
        own = result_of(record)
        types[name] = _of_one(own) | {"converged": own.converged, "findings": list(own.findings)}
        types[name] |= {"log_likelihood": own.log_likelihood, "aic": own.aic}
    return outline(result) | {
        "parameters": {},
        "cautions": [
            f"{k}: {x}" for k, own in zip(types, records, strict=True) for x in own.cautions
        ],
        "alpha": _plain(result.alpha),
        "offspring": _plain(result.offspring),
        "types": types,
    }


def _plain(matrix: Matrix) -> dict[str, Any]:
    return {
        receiver: {
            source: {name: _finite(value) for name, value in link._asdict().items()}
            for source, link in row.items()
        }
        for receiver, row in matrix.items()
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
