"""Writing files so that nothing is lost."""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from motac_jax.support.errors import InputError

PathLike = str | os.PathLike[str]

_WAIT_FOR_READER_S = 10.0


def check_output(path: PathLike, *inputs: PathLike | None) -> None:
    """Refuse an output path that cannot be written or that names one of the `inputs`."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name to write to")
    if path.is_block_device() or path.is_socket():
        raise InputError(f"{path} is a disk or a socket; give a file name or a pipe to write to")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist; create it or write elsewhere")
    for source in inputs:
        if source and path.exists() and Path(source).exists() and path.samefile(source):
            raise InputError(f"{path} is also an input and would be lost; choose another name")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has finished.

    A pipe or a device stays what it is, and is then sent the content.
    """
    check_output(path)
    if _is_stream(Path(path)):
        with TemporaryDirectory() as folder:
            yield (scratch := Path(folder, f"whole{Path(path).suffix}"))
            with scratch.open("rb") as whole, open(_open_stream(path), "wb") as stream:
                shutil.copyfileobj(whole, stream)
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe, a device, or a link to the file that our own output goes to."""
    if path.is_fifo() or path.is_char_device():
        return True
    with suppress(OSError):
        return path.is_symlink() and any(os.path.samestat(path.stat(), os.fstat(n)) for n in (1, 2))
    return False


def _open_stream(path: PathLike) -> int:
    """A descriptor to write to. Opened plainly, a pipe with no reader would wait for ever."""
    if os.name != "posix":
        return os.open(path, os.O_WRONLY | getattr(os, "O_BINARY", 0))
    deadline = time.monotonic() + _WAIT_FOR_READER_S
    while True:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK | os.O_NOCTTY)
        except OSError as error:
            if error.errno != errno.ENXIO or not Path(path).is_fifo():
                raise
            if time.monotonic() > deadline:
                raise InputError(
                    f"nothing reads from the pipe {path}; start its reader first, or give a file"
                ) from None
            time.sleep(0.05)
        else:
            os.set_blocking(descriptor, True)
            return descriptor
