"""A fork is safe only in a process with no threads, so each test starts its own."""

import os
import subprocess
import sys

import pytest

from motac_jax.cli.head_start import head_start
from motac_jax.support.cores import n_cores

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
PRELUDE = """
import multiprocessing, os, sys, tempfile, time, warnings
from motac_jax.cli.head_start import head_start
"""


def printed(code, *arguments):
    command = [sys.executable, "-c", PRELUDE + code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@linux_only
def test_only_work_that_ends_well_gives_a_result():
    code = """
echo = lambda told: told() and os.getppid()
for work in echo, lambda _: 1 / 0, lambda _: os._exit(9):
    with head_start(work) as fork:
        fork.send(bytes(10**6))
        found = fork.result()
        print(found and found == os.getpid())
"""
    assert printed(code) == ["True", "None", "None"]


@linux_only
def test_pieces_give_their_results_in_turn_until_one_fails():
    code = """
for middle in lambda told: told() + 1, lambda _: 1 / 0:
    with head_start(lambda _: 1, middle, lambda _: 3) as fork:
        print(fork.result())
        fork.send(1)
        print(fork.result(), fork.result())
"""
    assert printed(code) == ["1", "2", "3", "1", "None", "None"]


@linux_only
def test_each_warning_comes_once_with_the_result_of_its_piece():
    code = """
with head_start(lambda _: warnings.warn("odd", FutureWarning) or 1, lambda _: 2) as fork:
    for _ in range(2):
        with warnings.catch_warnings(record=True) as raised:
            print(fork.result(), *(repr(each.message) for each in raised))
"""
    assert printed(code) == ["1", "FutureWarning('odd')", "2"]


@linux_only
def test_unwanted_work_is_ended_and_leaves_nothing_behind(tmp_path):
    code = """
def work(_):
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as folder:
        open(folder + "/begun", "w").close()
        time.sleep(1000)

with head_start(work):
    while not any(files for *_, files in os.walk(sys.argv[1])):
        time.sleep(0.01)
print(multiprocessing.active_children())
"""
    assert printed(code, tmp_path) == ["[]"]
    assert not list(tmp_path.iterdir())


def test_a_process_that_has_jax_does_not_fork(monkeypatch):
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    with head_start(lambda _: 1) as fork:
        fork.leave_a_core()
        assert fork.result() is None
    assert "PJRT_NPROC" not in os.environ


@linux_only
def test_xla_leaves_a_core_to_the_fork(monkeypatch):
    for name in "NPROC", "PJRT_NPROC", "XLA_FLAGS", "JAX_NUM_CPU_DEVICES":
        monkeypatch.delenv(name, raising=False)
    code = """
import pathlib
with head_start(lambda _: 1) as fork:
    fork.leave_a_core()
    import jax
    jax.devices("cpu")
    names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
print(sum("XLAEigen" in name for name in names))
"""
    assert printed(code) == [str(max(n_cores() - 1, 1))]


@linux_only
def test_counts_loaded_early_are_the_same_with_the_same_words(tmp_path):
    nodes = "".join(f'<node id="{n}" lat="0" lon="{n / 200}"/>' for n in (1, 2, 3))
    way = '<way id="1"><nd ref="1"/><nd ref="2"/><nd ref="3"/><tag k="highway" v="primary"/></way>'
    (roads := tmp_path / "roads.osm").write_text(f'<osm version="0.6">{nodes}{way}</osm>')
    rows = [f"2024-01-{day:02},{0.005 + day / 4000},0" for day in range(1, 29)]
    (events := tmp_path / "events.csv").write_text("\n".join(["time,lon,lat", *rows]))
    code = """
from pathlib import Path
from motac_jax.cli.console import Output
from motac_jax.cli.loading import load_counts, loading_early
from motac_jax.cli.options import Gridding, Reading

events, roads = map(Path, sys.argv[1:])
given = [events], Reading(), Gridding(roads=roads, cell_size=100, cutoff=30, snap=0, step="1d")
with warnings.catch_warnings(record=True) as first, loading_early(*given) as load:
    _, early = load(said := Output())
print("polars" in sys.modules, early.substrate.seconds.flags.writeable)
with warnings.catch_warnings(record=True) as second:
    _, late = load_counts(*given, expected := Output())
print(early.substrate == late.substrate, (early.values == late.values).all(), said == expected)
print(len(first) == len(second), early.n_events)
"""
    assert printed(code, events, roads) == ["False", "False", *["True"] * 4, "28"]
