"""Fit on every device that JAX sees, and print the answers. `test_devices` runs this."""

import json
import sys

import jax
import numpy as np

import motac_jax as mj
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.likelihood.tiles.building import tile_path
from tests import reference


def answers(case, devices):
    rng = np.random.default_rng(0)
    d = reference.travel_times(300, rng, side_s=1500)
    mu, kernel = rng.gamma(2, 0.05, 300), reference.exponential(0.015)
    y = reference.simulate(d, mu, 0.15, kernel, reference.LAGS, 100, rng, kappa=2.0)
    substrate, options = mj.Substrate.from_travel_times(d), {"devices": devices}
    model = mj.RoadHawkes(substrate, mu=mu, alpha=0.15, lags=reference.LAGS)
    if case == "sweep":
        found = mj.recover(model, steps=100, key=jax.random.key(0), replicates=6, **options)
        return found.replicates["estimate"].to_list()
    if case == "basis":
        options |= {"path": "basis", "shrink_mu": True}
    if case == "drift":
        model = mj.RoadHawkes(substrate, lags=reference.LAGS, drift=mj.Drift())
    if case == "coupled":
        baseline = mj.Baseline(per_cell_step={"crowd": rng.normal(size=y.shape)})
        model = mj.RoadHawkes(substrate, family=mj.NegativeBinomial(), baseline=baseline)
        options |= {"mu_laplacian": 10.0, "path": "sparse"}
    result = mj.fit(model, y, stability_mode="off", **options)
    assert result.converged
    if devices:
        partition = Problem(model, mj.Counts(y, substrate), Options(**options)).partition
        counts = tile_path(partition, "float64", per_cell_kappa=False, sparse=False).counts
        assert all(len(shard.data) < 0.8 * 300 for shard in counts.addressable_shards)
    return [result.log_likelihood, *result.parameters.values(), *result.model.mu]


if __name__ == "__main__":
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    found = answers(sys.argv[1], jax.devices())
    print(json.dumps({"devices": jax.device_count(), "answers": found}))
