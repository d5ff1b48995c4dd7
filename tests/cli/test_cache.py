"""JAX reads the cache's settings on import, so each test starts a process."""

import os
import stat
import subprocess
import sys

import pytest

COMPILE = """
from motac_jax.cli.cache import use_compilation_cache
use_compilation_cache()
import jax
print(jax.jit(lambda x: 2 * x)(3), jax.config.jax_compilation_cache_max_size)
"""


def compile_with(**variables):
    """The program's result, the cache's cap in bytes, and what went to standard error."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    environment |= {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True, check=True
    )
    return *map(int, done.stdout.split()), done.stderr


@pytest.mark.slow
def test_programs_are_kept_under_a_cap_and_a_damaged_one_is_compiled_again(tmp_path):
    assert compile_with(XDG_CACHE_HOME=tmp_path) == (6, 256 * 2**20, "")
    (entry,) = (tmp_path / "motac-jax" / "compiled").glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:-9])
    result, _, warning = compile_with(XDG_CACHE_HOME=tmp_path)
    assert result == 6
    assert "compilation cache entry" in warning


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_the_folder_is_private(tmp_path):
    compile_with(XDG_CACHE_HOME=tmp_path)
    assert stat.S_IMODE((tmp_path / "motac-jax" / "compiled").stat().st_mode) == 0o700


def test_the_users_own_cache_is_left_as_it_is(tmp_path):
    own = tmp_path / "own"
    assert compile_with(XDG_CACHE_HOME=tmp_path, JAX_COMPILATION_CACHE_DIR=own) == (6, -1, "")
    assert list(tmp_path.iterdir()) == [own]


def test_a_command_runs_where_no_folder_can_be_made(tmp_path):
    (file := tmp_path / "file").touch()
    assert compile_with(XDG_CACHE_HOME=file) == (6, -1, "")
