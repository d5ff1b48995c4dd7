"""The files in a folder, an archive or a compressed file, known by content and within one limit."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

import filetype

from motac_jax.support.errors import InputError, UnreadableError
from motac_jax.support.files import PathLike
from motac_jax.support.limits import check_limit, check_memory

ZIP_MARK = b"PK\x03\x04"
SHAPEFILE_CONTENT = (".shp", ".shx", ".dbf", ".prj", ".cpg")
# With the indexes and metadata that ArcGIS and QGIS add, which are never read.
SHAPEFILE_PARTS = (
    *SHAPEFILE_CONTENT,
    *(".sbn", ".sbx", ".fbn", ".fbx", ".ain", ".aih", ".atx", ".ixs", ".mxs"),
    *(".qix", ".qpj", ".qmd", ".fix"),
)

_COMPRESSIONS: dict[str, Callable[..., Any]] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_DOCUMENT_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, UnicodeError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
_HEAD_BYTES = 4096
_CHUNK_BYTES = 2**26
_MOST_WRAPPINGS = 4
_REMEDY = "split the file, or keep only the area and the columns that you need"

_Entry = tuple[str, int, Callable[..., Any]]
"""The name, size and opener of a file in an archive."""


@contextmanager
def unpack(path: PathLike) -> Iterator[list["Member"]]:
    """The files at `path` in order of name, to be read inside the block.

    Folders, zip, tar, gzip, bzip2 and xz are opened, also inside one another; workbooks stay
    zipped, and hidden files are passed over. A plain file gives itself, and a part of a Shapefile
    all its parts. Only what is read is unpacked, and its total counts against the size limit.
    """
    path = Path(path).expanduser()
    with ExitStack() as stack:
        workspace = _Workspace(stack)
        try:
            files = [_from_disk(name, file, workspace) for name, file in _files_at(path)]
        except OSError as error:
            message = f"cannot read {error.filename or path}: {error.strerror}; check the path"
            raise UnreadableError(message, error.strerror) from None
        members = [m for file in files for m in _unwrap(file, workspace, inside=path.is_dir())]
        yield sorted(members, key=lambda member: member.name)


def check_size(n_bytes: float) -> None:
    """Refuse to hold content that is beyond the size limit, or beyond what memory takes."""
    check_limit("unpacked bytes", n_bytes, _REMEDY)
    check_memory("reading the file", 2 * n_bytes, _REMEDY)


class _Workspace:
    """The scratch folder and the open archives of one `unpack`, and the bytes unpacked so far."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self._sizes: dict[Member, float] = {}
        self._total = 0.0

    def new_file(self) -> Path:
        return Path(self.stack.enter_context(TemporaryDirectory()), "unpacked")

    def claim(self, member: "Member", n_bytes: float) -> None:
        self._total += n_bytes - self._sizes.get(member, 0)
        self._sizes[member] = n_bytes
        check_limit("unpacked bytes", self._total, _REMEDY)


class Member:
    """One file, free of its wrappings.

    Attributes:
        name: Its path inside the folder or archive, such as `2024/may.csv`, or else the file's
            own name; in both cases without a suffix of compression.
        size: Its bytes, or 0 where the compression does not state them.
    """

    def __init__(
        self,
        name: str,
        opener: Callable[[], Any],
        workspace: _Workspace,
        *,
        size: int = 0,
        path: Path | None = None,
    ) -> None:
        self.name = name
        self._opener, self._workspace, self.size, self._path = opener, workspace, size, path

    @property
    def suffix(self) -> str:
        """The end of the name in lower case, such as `.csv`."""
        return PurePosixPath(self.name).suffix.lower()

    def is_called(self, name: str | None) -> bool:
        """Whether `name` is this file's, with or without its folders and compression suffix."""
        return name is not None and f"/{self.name}".endswith(f"/{_plain_name(name)}")

    @cached_property
    def head(self) -> bytes:
        """Enough of the content to tell its format."""
        with self.open() as stream:
            return stream.read(_HEAD_BYTES)

    def read(self) -> bytes:
        """The whole content."""
        check_size(self.size)
        if self._path:
            with self.open() as stream:
                content = stream.read()
        else:
            self._copy(out := io.BytesIO(), check_size)
            content = out.getvalue()
        if content.startswith(ZIP_MARK):  # a workbook, which its reader unpacks
            with _explained(self.name), zipfile.ZipFile(io.BytesIO(content)) as book:
                check_size(sum(part.file_size for part in book.infolist()))
        return content

    def on_disk(self) -> Path:
        """A file with the content, under any name; a scratch file if it had to be unpacked."""
        if self._path is None:
            with _explained(self.name), (path := self._workspace.new_file()).open("wb") as out:
                self._copy(out, lambda _: None)
            self._path = path
        return self._path

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content as a stream, which no limit guards."""
        with _explained(self.name), self._opener() as stream:
            yield stream

    def _copy(self, out: IO[bytes], check: Callable[[float], None]) -> None:
        self._workspace.claim(self, self.size)
        with self.open() as stream:
            while out.write(stream.read(_CHUNK_BYTES)):
                size = self._whole_size(out.tell())
                self._workspace.claim(self, size)
                check(size)

    def _whole_size(self, so_far: int) -> float:
        return max(so_far, self.size)


class _Compressed(Member):
    """The content of a gzip, bzip2 or xz file."""

    def __init__(self, file: Member, opener: Callable[..., Any], workspace: _Workspace) -> None:
        super().__init__(_plain_name(file.name), partial(self._inflated, file, opener), workspace)
        self._packed_size = file.size

    @contextmanager
    def _inflated(self, file: Member, opener: Callable[..., Any]) -> Iterator[IO[bytes]]:
        with file.open() as self._packed, opener(self._packed) as stream:
            yield stream

    def _whole_size(self, so_far: int) -> float:
        # These formats do not state their size; the ratio so far foretells it early.
        return so_far * max(1, self._packed_size / self._packed.tell())


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as why:
        # A zip's directory is at its end, so one that was cut off does not look like a zip.
        is_cut = isinstance(why, EOFError) or "not a zip file" in str(why)
        reason = "it is truncated" if is_cut else str(why).partition("\n")[0]
        message = f"cannot unpack {name} ({reason}); fetch it again or unpack it"
        raise UnreadableError(message, reason) from None


def _files_at(path: Path) -> list[tuple[str, Path]]:
    if path.is_dir():
        inside = ((file.relative_to(path).as_posix(), file) for file in path.rglob("*"))
        return [(name, file) for name, file in inside if not _is_hidden(name) and file.is_file()]
    files = [path]
    if path.suffix.lower() in SHAPEFILE_PARTS and path.is_file():
        beside = (file for file in path.parent.iterdir() if file.stem == path.stem)
        files = [file for file in beside if file.suffix.lower() in SHAPEFILE_PARTS] or files
    return [(file.name, file) for file in files]


def _from_disk(name: str, path: Path, workspace: _Workspace) -> Member:
    with path.open("rb") as file:
        if not path.is_file():  # a pipe can be read only once
            path = Member(name, lambda: file, workspace).on_disk()
    return Member(name, partial(path.open, "rb"), workspace, size=path.stat().st_size, path=path)


def _unwrap(file: Member, workspace: _Workspace, *, inside: bool, depth: int = 0) -> list[Member]:
    """`file`, or what it holds; an archive `inside` a folder or another counts as a folder."""
    if depth > _MOST_WRAPPINGS:
        raise InputError(f"{file.name} is packed more than {_MOST_WRAPPINGS} times over; unpack it")
    archive = filetype.archive_match(file.head)
    kind = archive and archive.extension
    if kind in _COMPRESSIONS:
        content = _Compressed(file, _COMPRESSIONS[kind], workspace)
        return _unwrap(content, workspace, inside=inside, depth=depth + 1)
    if kind not in ("tar", "zip"):
        return [file]
    with _explained(file.name):
        stack = None if inside else workspace.stack
        entries = _in_tar(file) if kind == "tar" else _in_zip(file, stack)
    if entries is None:
        return [file]
    members = []
    for name, size, opener in entries:
        name = PurePosixPath(name.replace("\\", "/")).as_posix()
        if not _is_hidden(name):
            entry = Member(f"{file.name}/" * inside + name, opener, workspace, size=size)
            members += _unwrap(entry, workspace, inside=True, depth=depth + 1)
    return members


def _in_tar(file: Member) -> list[_Entry]:
    with tarfile.TarFile(path := file.on_disk()) as tape:
        return [(t.name, t.size, partial(_from_tar, path, t)) for t in tape if t.isfile()]


def _in_zip(file: Member, stack: ExitStack | None) -> list[_Entry] | None:
    """The files in a zip; `None` if it is a workbook, which is one file to its reader.

    The zip stays open on `stack`. With none it is opened for each read, since a folder may hold
    more zips than a process may have open.
    """
    with zipfile.ZipFile(path := file.on_disk()) as archive:
        if _DOCUMENT_PARTS.intersection(archive.namelist()):
            return None
        parts = [part for part in archive.infolist() if not part.filename.endswith(("/", "\\"))]
    for part in parts:
        if part.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
            check_size(part.file_size)  # a look at its head may unpack it whole
    opener = stack.enter_context(zipfile.ZipFile(path)).open if stack else partial(_from_zip, path)
    return [(part.filename, part.file_size, partial(opener, part)) for part in parts]


@contextmanager
def _from_zip(path: Path, part: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(part) as stream:
        yield stream


@contextmanager
def _from_tar(path: Path, part: tarfile.TarInfo) -> Iterator[IO[bytes] | None]:
    with tarfile.TarFile(path) as tape:
        yield tape.extractfile(part)


def _plain_name(name: str) -> str:
    return re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", name)


def _is_hidden(name: str) -> bool:
    """Whether a system or an editor left the file there, as macOS and Excel do."""
    parts = (part for part in name.split("/") if part != "..")
    return any(part.startswith((".", "~$", "__MACOSX")) for part in parts)
