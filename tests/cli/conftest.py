import json

import numpy as np
import pytest

import motac_jax as mj
from motac_jax.cli.app import main
from motac_jax.synthetic.events import write_events


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a command in an empty folder. Return its JSON, its text, or with `fails` its error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def command(line, *paths, fails=0):
        status = main([str(paths[int(w[1:])]) if w[0] == "$" else w for w in line.split()])
        out, err = capsys.readouterr()
        assert status == fails, err
        if fails:
            assert out == ""
            assert err.splitlines()[-1].startswith("error: ")
            return err
        return json.loads(out) if "--json" in line else out

    return command


@pytest.fixture(scope="session")
def events(tmp_path_factory):
    """Synthetic events in 16 cells over 200 days from a Monday, and one row with no place."""
    lon, lat = np.meshgrid(10 + 0.004 * np.arange(4), 50 + 0.0025 * np.arange(4))
    substrate, rng = mj.Substrate.from_points(lon, lat), np.random.default_rng(0)
    y = rng.poisson(rng.uniform(0.3, 1, (16, 1)) * np.where(np.arange(200) % 7 == 6, 0.3, 1))
    y[:, 1:] += rng.binomial(y[:, :-1], 0.3)
    path = tmp_path_factory.mktemp("events") / "events.csv"
    write_events(path, y, substrate, mj.TimeAxis("2024-01-01"), seed=0)
    with path.open("a") as file:
        file.write("2024-02-01T10:00:00,,\n")
    return path
