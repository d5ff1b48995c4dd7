"""Bias and coverage over 256 replicates of 100 cells by 2,000 steps, with and without noise."""

import jax
import numpy as np

import motac_jax as mj
from benchmarks import workloads
from benchmarks.harness import Row

_NOISE = {
    "no noise": {},
    "70% detected": {"detection_probability": 0.7},
    "50% detected": {"detection_probability": 0.5},
    "0.05 false positives": {"false_positive_rate": 0.05},
}


def run() -> list[Row]:
    """The fits are given the rates of the recording."""
    city, rows = workloads.city(10, 10, 1, mean_mu=0.1), []
    poisson, negbin = mj.Poisson(), mj.NegativeBinomial(2.0)
    for family, label in [*((poisson, label) for label in _NOISE), (negbin, "no noise")]:
        model, noise = city.model(true=True, family=family), _NOISE[label]
        found = mj.recover(model, steps=2000, key=jax.random.key(0), replicates=256, **noise)
        for name in "alpha", "beta":
            row = found.summary.filter(parameter=name).row(0, named=True)
            work = f"{type(family).__name__}, {label}: {name}"
            bias, coverage = ((-6, 6), (88, 99)) if noise else ((-5, 5), (90, 99))
            detail = f"{row['converged']} of 256 converged"
            rows.append(Row(f"{work}, median bias", 100 * row["median_relative_bias"], "%", *bias))
            rows.append(Row(f"{work}, coverage", 100 * row["coverage"], "%", *coverage, detail))
    return [*rows, unrecorded(), *drift_and_types(), local_drift()]


def drift_and_types() -> list[Row]:
    """The coverage of each α in 64 replicates of 1,000 steps."""
    city, rows = workloads.city(10, 10, 1, mean_mu=0.1), []
    plain, drifting = (city.model(true=True, drift=drift) for drift in (None, mj.Drift()))
    alpha = city.alpha * np.array([[0.6, 0.3], [0.1, 0.7]])
    models = {
        "Drift": drifting,
        "Two types": mj.MultitypeHawkes(dict.fromkeys("ab", plain), alpha),
        "Two types with drift": mj.MultitypeHawkes(dict.fromkeys("ab", drifting), alpha),
    }
    for label, model in models.items():
        found = mj.recover(model, steps=1000, key=jax.random.key(0), replicates=64)
        for row in found.summary.iter_rows(named=True):
            if row["parameter"].startswith("alpha"):
                work = f"{label}: {row['parameter']} {row.get('type', '')}".strip()
                detail = f"median bias {row['median_relative_bias']:+.1%}, {row['converged']} of 64"
                rows.append(Row(f"{work}, coverage", 100 * row["coverage"], "%", 88, None, detail))
    return rows


def local_drift() -> Row:
    """The bias of α where each place's own μ wanders, which drift's terms only come near to."""
    city = workloads.city(10, 10, 1, mean_mu=0.1)
    truth, keys = city.model(true=True, drift=mj.Drift()), jax.random.split(jax.random.key(0), 64)
    results = mj.fit_many(city.model(drift=mj.Drift()), [truth.simulate(1000, key=k) for k in keys])
    bias = np.median([result.model.alpha for result in results]) / city.alpha - 1
    return Row("Local drift around a fixed map: alpha, median bias", 100 * bias, "%")


def unrecorded() -> Row:
    """The bias of α when 30 steps in every 100 were not recorded."""
    model = workloads.city(10, 10, 1, mean_mu=0.1).model(true=True)
    ys = [model.simulate(2000, key=key) for key in jax.random.split(jax.random.key(0), 128)]
    results = mj.fit_many(model, ys, observed=np.arange(2000) % 100 < 70)
    bias = np.median([result.model.alpha for result in results]) / model.alpha - 1
    detail = f"{sum(result.converged for result in results)} of {len(ys)} converged"
    return Row(
        "Poisson, 30% of steps unrecorded: alpha, median bias", 100 * bias, "%", -5, 5, detail
    )
