"""The folder of compiled programs that commands share: private, capped, and mended when damaged."""

import os
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from motac_jax.support.errors import MotacWarning

_MOST_BYTES = 256 * 2**20
_DAMAGED = "Error reading persistent compilation cache entry for '(.*?)': "


def use_cache() -> None:
    """Keep compiled programs between runs, unless the user has set JAX's cache up themselves."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "motac-jax"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        if shared := next(_open_to_others(folder), None):
            # An entry is machine code, which JAX runs as it finds it.
            remedy = "set XDG_CACHE_HOME to a folder of your own"
            remedy += ", or delete this one" * (shared == folder)
            problem = f"compiled programs are not kept, as others can write to {shared}"
            warnings.warn(f"{problem}; {remedy}", MotacWarning, stacklevel=2)
            return
        _prune(folder)
    except (OSError, RuntimeError):
        return  # a cache only saves time
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        _drop_entries_found_damaged(folder)


def _open_to_others(folder: Path) -> Iterator[Path]:
    """`folder` if others can write to it, and those above it in which they could replace it."""
    if os.name != "posix":
        return  # Windows has no such modes, and keeps a user's profile private
    if not _is_private(folder.stat()):
        yield folder
    for above in folder.parents:
        about = above.stat()
        writable = about.st_mode & stat.S_IWOTH or (
            about.st_mode & stat.S_IWGRP and about.st_gid not in (0, _own_group())
        )
        if about.st_uid not in (0, os.getuid()) or (writable and not about.st_mode & stat.S_ISVTX):
            yield above


def _is_private(about: os.stat_result, *, modes_matter: bool = True) -> bool:
    shared = modes_matter and about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return about.st_uid == os.getuid() and not shared


def _own_group() -> int | None:
    """The group that is the user's alone, on systems that give each user one."""
    import grp
    import pwd

    with suppress(KeyError):
        group = grp.getgrnam(name := pwd.getpwuid(os.getuid()).pw_name)
        return group.gr_gid if set(group.gr_mem) <= {name} else None
    return None


def _prune(folder: Path) -> None:
    """Delete the entries that others could have written, and beyond the cap the longest unused."""
    closed, entries = not folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH), []
    for entry in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # another command may be pruning too
            about = entry.lstat()
            is_safe = os.name != "posix" or _is_private(about, modes_matter=not closed)
            if is_safe and stat.S_ISREG(about.st_mode):
                entries.append((max(about.st_atime, about.st_mtime), about.st_size, entry))
            else:
                entry.unlink()
    room = _MOST_BYTES
    for _, size, entry in sorted(entries, reverse=True):
        if size <= room:
            room -= size
        else:
            entry.unlink(missing_ok=True)


def _drop_entries_found_damaged(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, compiles, and writes only where there is none.

    So deleting the entry on that warning mends it in the same run, and sound ones cost no check.
    """
    show = warnings.showwarning

    def drop_or_show(message: Any, *rest: Any, **options: Any) -> None:
        if not (damaged := re.match(_DAMAGED, str(message))):
            return show(message, *rest, **options)
        with suppress(OSError):
            for entry in folder.glob("*-cache"):
                if entry.name.startswith(f"{damaged[1]}-"):
                    entry.unlink(missing_ok=True)
        return None

    warnings.filterwarnings("always", _DAMAGED)
    warnings.showwarning = drop_or_show
