import io
import json
import sys
import warnings

import numpy as np
import pytest

import motac_jax as mj
from motac_jax.cli.app import main
from motac_jax.cli.console import reporting
from motac_jax.support.progress import advance


def legacy_console(monkeypatch, name):
    monkeypatch.setattr(sys, name, stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))

    def shown():
        stream.flush()
        return stream.buffer.getvalue().decode("cp1252")

    return shown


def test_commands_escape_what_the_console_lacks(monkeypatch, events, tmp_path):
    out, err = (legacy_console(monkeypatch, name) for name in ("stdout", "stderr"))
    (path := tmp_path / "e.csv").write_bytes(events.read_bytes().replace(b"time", "τ".encode(), 1))
    assert main(["inspect", str(path), "--time", "τ"]) == 0
    assert main(["inspect", str(tmp_path / "β.csv")]) == 1
    assert r"\u03c4" in out()
    assert r"\u03b2.csv" in err()


def test_a_backtest_prints(monkeypatch):
    substrate = mj.Substrate.from_points([10.0, 10.01], [50.0, 50.0])
    counts = mj.Counts(np.random.default_rng(0).poisson(2, (2, 40)), substrate)
    result = mj.backtest(counts, {"μ alone": mj.Persistence()}, holdout=8)
    out = legacy_console(monkeypatch, "stdout")
    print(result, [result])
    assert r"\u03bc alone" in out()


def test_a_saved_model_prints(monkeypatch):
    out = legacy_console(monkeypatch, "stdout")
    print(mj.SavedModel(mj.Persistence(), None, {"time": "τ"}))
    assert r"metadata={'time': '\u03c4'}" in out()


def test_each_warning_is_printed_once_and_before_the_next_stage(capsys):
    with reporting(as_json=True):
        for _ in range(2):
            warnings.warn("rows were dropped", mj.DataWarning, stacklevel=1)
        advance("Fitting")
        assert capsys.readouterr().err == "warning: rows were dropped\n"
        warnings.warn("no optimum", mj.ConvergenceWarning, stacklevel=1)
    out, err = capsys.readouterr()
    assert err == "warning: no optimum\n"
    assert json.loads(out)["warnings"] == ["rows were dropped", "no optimum"]


def test_a_warning_is_printed_though_the_command_fails(capsys):
    def command():
        with reporting(as_json=False):
            warnings.warn("rows were dropped", mj.DataWarning, stacklevel=1)
            raise mj.InputError("no row is left")

    with pytest.raises(mj.InputError):
        command()
    assert capsys.readouterr().err == "warning: rows were dropped\n"
