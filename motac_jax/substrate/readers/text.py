"""Opening road files that may be compressed or oddly encoded, and saying why one cannot be read."""

import bz2
import gzip
import re
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_memory

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, "": open}


class UnreadableError(InputError):
    """A road file is damaged or foreign."""


def unreadable(path: Path, cause: object) -> UnreadableError:
    """The error for `path`, with the first clause of a library's account of the `cause`."""
    reason = " ".join(str(cause).split()).replace(f"'{path.resolve()}' ", "").split(";")[0]
    return UnreadableError(
        f"{path.name} cannot be read as roads ({reason[:160].rstrip('.')}); give a whole "
        "OpenStreetMap, GraphML, GeoJSON, GeoPackage, Shapefile or GeoParquet file"
    )


def compression(path: Path) -> str:
    """The suffix of the file's compression, going by its content; empty if it has none."""
    with path.open("rb") as file:
        magic = file.read(3)
    return {b"\x1f\x8b\x08": ".gz", b"BZh": ".bz2"}.get(magic, "")


def open_unpacked(path: Path) -> IO[bytes]:
    """The file's content as a stream."""
    return _OPENERS[compression(path)](path, "rb")


def first_bytes(path: Path) -> bytes:
    """Enough of the content to tell its format."""
    with open_unpacked(path) as file:
        return file.read(4096)


def copy_as_utf8(path: Path, copy: Path) -> bool:
    """If `path` is XML or JSON in another encoding than UTF-8, write it again at `copy`."""
    import charset_normalizer

    opening = first_bytes(path).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]
    if opening not in (b"<", b"{") or compression(path):
        return False
    check_memory(f"decoding {path.name}", 6 * path.stat().st_size, "save it as UTF-8")
    content = path.read_bytes()
    with suppress(UnicodeDecodeError):
        if "\0" not in content.decode()[:4]:
            return False
    # Every tag that is read is ASCII, so a wrong guess of the code page changes no result.
    guess = charset_normalizer.from_bytes(content).best()
    decoded = str(guess) if guess else content.decode(errors="replace")
    copy.write_bytes(re.sub(r"^\ufeff?\s*<\?xml[^>]*>", "", decoded).encode())
    return True
