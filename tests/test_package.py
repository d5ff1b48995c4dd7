import subprocess
import sys

import motac_jax as mj

HEAVY = {"polars", "pyproj", "osmium", "shapely", "pyogrio", "matplotlib"}


def loaded_by(code):
    script = f"{code}\nimport sys\nprint(*{{name.split('.')[0] for name in sys.modules}})"
    ran = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], capture_output=True, text=True
    )
    assert (ran.returncode, ran.stderr) == (0, "")
    return set(ran.stdout.splitlines()[-1].split())


def test_the_core_is_silent_light_and_changes_no_setting():
    code = """
import jax
before = dict(jax.config.values)
import motac_jax as mj
mj.fit, mj.recover, mj.load_model, mj.forecast_probabilistic_horizon
mj.RoadHawkes(mj.Substrate.from_travel_times([[0.0]]))
assert {name: jax.config.values[name] for name in before} == before
"""
    assert not loaded_by(code) & HEAVY


def test_help_loads_no_jax():
    code = "from motac_jax.cli.app import main\nassert main([]) == main(['fit', '--help']) == 0"
    assert not loaded_by(code) & (HEAVY | {"jax"})


def test_every_public_name_resolves_and_is_documented():
    assert all(getattr(mj, name).__doc__ for name in mj.__all__)
