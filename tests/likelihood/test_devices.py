import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.search import starts
from motac_jax.inference.solver.objective import evaluate_on_device, solve_on_device
from motac_jax.likelihood.planning import choose_plan
from tests.likelihood.fit_on_devices import answers


def launch(*arguments, devices):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.likelihood.fit_on_devices", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)},
        stdout=subprocess.PIPE,
        text=True,
    )


def assert_equal_to_one_device(case, processes, devices):
    try:
        expected = answers(case, None)
        for process in processes:
            printed = process.communicate(timeout=300)[0]
            assert process.returncode == 0
            found = json.loads(printed.splitlines()[-1])
            assert found["devices"] == devices
            np.testing.assert_allclose(found["answers"], expected, rtol=1e-6, atol=1e-9)
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["tiles", "basis", "coupled", "drift", "sweep"])
def test_four_devices(case):
    assert_equal_to_one_device(case, [launch(case, devices=4)], 4)


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    assert_equal_to_one_device("tiles", [launch("tiles", port, i, devices=1) for i in (0, 1)], 2)


def assert_lowers_for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    flat = jax.jit(lambda *x: jax.tree.leaves(function(*eqx.combine(tree.unflatten(x), rest))))
    module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    for host_traffic in "callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv":
        assert host_traffic not in module


@pytest.mark.parametrize(
    ("path", "family"), [("basis", None), ("sparse", None), ("tiles", mj.NegativeBinomial())]
)
def test_the_objective_and_the_solver_lower_for_cuda(town, float64, path, family):
    counts = mj.Counts(town.y, town.substrate)
    problem = Problem(town.truth(family=family), counts, Options(path=path))
    data = (
        problem.objective,
        choose_plan(problem.workload, [problem.model.kernel]).build(problem.workload),
    )
    assert_lowers_for_cuda(evaluate_on_device, *data, *starts.own_start(problem)[:2])
    assert_lowers_for_cuda(
        solve_on_device, *data, *starts.own_start(problem)[:2], problem.schedule.search()
    )


def test_the_simulator_lowers_for_cuda(town):
    def draw(model, seed):
        key = jax.random.key(seed)
        return model.simulate(9, key=key), mj.forecast_probabilistic_horizon(
            model, town.y, 3, key=key
        )

    assert_lowers_for_cuda(draw, town.truth(family=mj.NegativeBinomial()), np.array(0))
