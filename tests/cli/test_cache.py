import os
import warnings

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from motac_jax.cli import cache
from motac_jax.support.errors import MotacWarning

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs file modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache's place, with JAX's settings put back afterwards."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: getattr(jax.config, name) for name in names}
    jax.config.update(names[0], None)
    compilation_cache.reset_cache()
    with warnings.catch_warnings():
        yield tmp_path / "motac-jax"
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.mark.parametrize(("place", "mode"), [(".", 0o770), (".", 0o1777), ("..", 0o777)])
def test_a_folder_that_others_can_write_to_is_not_used(folder, place, mode):
    folder.mkdir(mode=0o700)
    (shared := (folder / place).resolve()).chmod(mode)
    with pytest.warns(MotacWarning, match=f"others can write to {shared};"):
        cache.use_cache()
    assert jax.config.jax_compilation_cache_dir is None
    shared.chmod(0o700)
    cache.use_cache()
    assert jax.config.jax_compilation_cache_dir == str(folder.resolve())


def test_the_folder_of_another_user_is_not_used(folder, monkeypatch):
    monkeypatch.setattr(os, "getuid", lambda uid=os.getuid() + 1: uid)  # noqa: B008
    with pytest.warns(MotacWarning, match="others can write"):
        cache.use_cache()
    assert jax.config.jax_compilation_cache_dir is None


def test_entries_open_to_others_and_the_oldest_beyond_the_cap_go(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    folder.mkdir()
    folder.chmod(0o755)
    for age, name in enumerate(["open-cache", "new-cache", "used-cache", "old-cache", "notes"]):
        (folder / name).write_bytes(bytes(100))
        (folder / name).chmod(0o666 if name == "open-cache" else 0o644)
        os.utime(folder / name, (1000 - age, 0 if name == "used-cache" else 1000 - age))
    (folder / "link-cache").symlink_to(folder / "notes")
    cache.use_cache()
    assert {entry.name for entry in folder.iterdir()} == {"new-cache", "used-cache", "notes"}


def test_a_damaged_entry_is_written_anew_in_the_same_run(folder):
    def compile_afresh():
        def double(x):
            return 2 * x

        return jax.jit(double)(3)

    cache.use_cache()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compile_afresh()
    (entry,) = folder.glob("jit_double-*-cache")
    entry.write_bytes(damaged := entry.read_bytes()[:-9])
    assert compile_afresh() == 6
    assert entry.read_bytes() != damaged
    mended = entry.stat().st_mtime_ns
    compile_afresh()
    assert entry.stat().st_mtime_ns == mended
