"""The command's process ends early, and loses nothing by it."""

import subprocess
import sys

import pytest

CODE = """
import atexit
from motac_jax.cli.process import run
atexit.register(print, "handled", end="")
raise SystemExit(run())
"""


@pytest.mark.parametrize(("argument", "status"), [("--version", 0), ("--nonsense", 2)])
def test_the_status_the_output_and_exit_handlers_all_arrive(argument, status):
    command = [sys.executable, "-c", CODE, argument]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == status
    assert done.stdout.count("handled") == 1
    assert done.stderr.startswith("error:") if status else done.stdout.startswith("motac-jax 0")
