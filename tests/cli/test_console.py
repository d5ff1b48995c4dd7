import io
import sys

import numpy as np

import motac_jax as mj
from motac_jax.cli.app import main


def legacy_console(monkeypatch, name):
    monkeypatch.setattr(sys, name, stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))

    def shown():
        stream.flush()
        return stream.buffer.getvalue().decode("cp1252")

    return shown


def test_commands_spell_out_what_the_console_lacks(monkeypatch, events, tmp_path):
    out, err = (legacy_console(monkeypatch, name) for name in ("stdout", "stderr"))
    (path := tmp_path / "e.csv").write_bytes(events.read_bytes().replace(b"time", "τ".encode(), 1))
    assert main(["inspect", str(path), "--time", "τ"]) == 0
    assert main(["inspect", str(tmp_path / "β.csv")]) == 1
    assert "tau" in out()
    assert "beta.csv" in err()


def test_a_backtest_prints(monkeypatch):
    substrate = mj.Substrate.from_points([10.0, 10.01], [50.0, 50.0])
    counts = mj.Counts(np.random.default_rng(0).poisson(2, (2, 40)), substrate)
    result = mj.backtest(counts, {"μ alone": mj.Persistence()}, holdout=8)
    out = legacy_console(monkeypatch, "stdout")
    print(result, [result])
    assert "mu alone" in out()


def test_a_saved_model_prints(monkeypatch):
    out = legacy_console(monkeypatch, "stdout")
    print(mj.SavedModel(mj.Persistence(), None, {"time": "τ"}))
    assert "metadata={'time': 'tau'}" in out()
