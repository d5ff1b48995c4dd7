"""The bytes of a file, out of its gzip, bzip2, xz or zip wrapping and within the size limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from motac_jax.reading import names
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_limit, check_memory

ZIP_MARK = b"PK\x03\x04"

_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".jsonl", ".geojson", ".json"}
_CHUNK_BYTES = 2**26
_MOST_WRAPPINGS = 3


def read_unpacked(path: Path, member: str | None) -> bytes:
    """The content of `path`, or of its `member` if it is a zip archive. Workbooks stay zipped."""
    try:
        check_size(path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    try:
        for _ in range(_MOST_WRAPPINGS):
            if opener := next((o for mark, o in _STREAMS.items() if data.startswith(mark)), None):
                data = _inflate(data, opener)
            elif data.startswith(ZIP_MARK):
                data = _unzip(data, member)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as why:
        raise InputError(f"cannot unpack {path} ({why}); fetch it again or unpack it") from None
    return data


def check_size(n_bytes: float) -> None:
    """Refuse a table that unpacks to more than the limit, or to more than memory holds."""
    remedy = "split the file, or keep only the time and coordinate columns"
    check_limit("unpacked bytes", n_bytes, remedy)
    check_memory("reading the file", 2 * n_bytes, remedy)


def _inflate(data: bytes, opener: Callable[..., Any]) -> bytes:
    packed, out = io.BytesIO(data), io.BytesIO()
    with opener(packed) as stream:
        while out.write(stream.read(_CHUNK_BYTES)):
            # These formats do not state their size; the ratio so far foretells it early.
            check_size(out.tell() * len(data) / packed.tell())
    return out.getvalue()


def _unzip(data: bytes, member: str | None) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {info.filename: info.file_size for info in archive.infolist() if not info.is_dir()}
        if _WORKBOOK_PARTS & sizes.keys():
            check_size(sum(sizes.values()))
            return data
        files = [p for p in map(PurePosixPath, sizes) if not p.name.startswith(".")]
        tables = [p for p in files if p.suffix.lower() in _TABLE_SUFFIXES] or files
        chosen = [p for p in files if member in (str(p), p.name)] or tables
        if len(chosen) != 1 or str(chosen[0]) not in sizes:
            raise InputError(
                f"the archive holds {len(tables)} tables, not one; give {option_name('sheet')} "
                f"one of {names.listing(tables)}"
            )
        check_size(sizes[str(chosen[0])])
        return archive.read(str(chosen[0]))
