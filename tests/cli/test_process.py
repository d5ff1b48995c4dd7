"""The command as a process of its own."""

import os
import subprocess
import sys

import pytest

HEAVY_IMPORTS = """
import sys
from motac_jax.cli.process import run
run()
print(sorted({"jax", "polars", "babel", "chardet", "clevercsv"} & sys.modules.keys()))
"""


@pytest.fixture
def python(tmp_path):
    def run(*arguments):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        command = [sys.executable, *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)

    return run


@pytest.mark.parametrize(("argument", "status"), [("--version", 0), ("--nonsense", 2)])
def test_the_status_and_the_output_arrive(python, argument, status):
    done = python("-m", "motac_jax", argument)
    assert done.returncode == status
    assert done.stderr.startswith("error:") if status else done.stdout.startswith("motac-jax 0")


def test_help_imports_no_heavy_library(python):
    assert python("-c", HEAVY_IMPORTS, "--help").stdout.splitlines()[-1] == "[]"
