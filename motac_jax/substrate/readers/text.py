"""Opening road files that may be compressed, and saying why one cannot be read."""

import bz2
import gzip
from pathlib import Path
from typing import IO, Any

from motac_jax.errors import InputError

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, "": open}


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


def unreadable(path: Path, cause: object) -> InputError:
    """The error for a damaged or foreign file."""
    reason = " ".join(str(cause).split()).split(";")[0][:160].rstrip(".")
    return InputError(
        f"{path.name} cannot be read as roads ({reason}); give a whole OpenStreetMap, GraphML, "
        "GeoJSON, GeoPackage, Shapefile or GeoParquet file"
    )
