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

from motac_jax.support.errors import InputError, UnreadableError
from motac_jax.support.files import PathLike
from motac_jax.support.limits import check_limit, check_memory

ZIP_MARK = b"PK\x03\x04"
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DOCUMENT_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, UnicodeError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
_HEAD_BYTES = 4096
_CHUNK_BYTES = 2**24
_MOST_WRAPPINGS = 4
_REMEDY = "split the file, or keep only the area and the columns that you need"


@contextmanager
def unpack(path: PathLike) -> Iterator[list["Member"]]:
    """The files at `path` in order of name, to be read inside the block.

    Folders, zip, tar, gzip, bzip2 and xz are opened, also inside one another; workbooks stay
    zipped, and hidden files are passed over. A plain file gives itself, and a part of a Shapefile
    all its parts. Only what is read is unpacked, and its total counts against the size limit.
    """
    path = Path(path).expanduser()
    with ExitStack() as stack:
        room = _Room(stack)
        try:
            files = [_from_disk(name, file, room) for name, file in _files_at(path)]
        except OSError as error:
            message = f"cannot read {error.filename or path}: {error.strerror}; check the path"
            raise UnreadableError(message, error.strerror) from None
        members = [m for file in files for m in _unwrap(file, room, inside=path.is_dir())]
        yield sorted(members, key=lambda member: member.name)


def check_size(n_bytes: float) -> None:
    """Refuse to hold content that is beyond the size limit, or beyond what memory takes."""
    check_limit("unpacked bytes", n_bytes, _REMEDY)
    check_memory("reading the file", 2 * n_bytes, _REMEDY)


class _Room:
    """The scratch folder and the open archives of one `unpack`, and the bytes unpacked so far."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self._sizes: dict[Member, float] = {}

    def new_file(self) -> Path:
        return Path(self.stack.enter_context(TemporaryDirectory()), "unpacked")

    def claim(self, member: "Member", n_bytes: float) -> None:
        self._sizes[member] = n_bytes
        check_limit("unpacked bytes", sum(self._sizes.values()), _REMEDY)


class Member:
    """One file, free of its wrappings.

    Attributes:
        name: Its path inside the folder or archive, such as `2024/may.csv`, or else the file's
            own name; in both cases without a suffix of compression.
    """

    def __init__(
        self,
        name: str,
        opener: Callable[[], Any],
        room: _Room,
        *,
        size: int = 0,
        path: Path | None = None,
    ) -> None:
        self.name = name
        self._opener, self._room, self._size, self._path = opener, room, size, path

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
        check_size(self._size)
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
            with _explained(self.name), (path := self._room.new_file()).open("wb") as out:
                self._copy(out, lambda _: None)
            self._path = path
        return self._path

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content as a stream, which no limit guards."""
        with _explained(self.name), self._opener() as stream:
            yield stream

    def _copy(self, out: IO[bytes], check: Callable[[float], None]) -> None:
        self._room.claim(self, self._size)
        with self.open() as stream:
            # Compressed streams do not state their size.
            while out.write(stream.read(_CHUNK_BYTES)):
                self._room.claim(self, out.tell())
                check(out.tell())


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as why:
        reason = "it is truncated" if isinstance(why, EOFError) else str(why).partition("\n")[0]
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


def _from_disk(name: str, path: Path, room: _Room) -> Member:
    with path.open("rb") as file:
        if not path.is_file():  # a pipe can be read only once
            path = Member(name, lambda: file, room).on_disk()
    return Member(name, partial(path.open, "rb"), room, size=path.stat().st_size, path=path)


def _unwrap(file: Member, room: _Room, *, inside: bool, depth: int = 0) -> list[Member]:
    """`file`, or what it holds; an archive `inside` a folder or another counts as a folder."""
    if depth > _MOST_WRAPPINGS:
        raise InputError(f"{file.name} is packed more than {_MOST_WRAPPINGS} times over; unpack it")
    for mark, opener in _COMPRESSIONS.items():
        if re.match(mark, file.head):
            plain = Member(_plain_name(file.name), partial(_inflated, file, opener), room)
            return _unwrap(plain, room, inside=inside, depth=depth + 1)
    with _explained(file.name):
        entries = _entries(file, room)
    if entries is None:
        return [file]
    members = []
    for name, size, opener in entries:
        name = PurePosixPath(name.replace("\\", "/")).as_posix()
        if not _is_hidden(name):
            entry = Member(f"{file.name}/" * inside + name, opener, room, size=size)
            members += _unwrap(entry, room, inside=True, depth=depth + 1)
    return members


def _entries(file: Member, room: _Room) -> list[tuple[str, int, Callable[..., Any]]] | None:
    """The name, size and opener of each file in an archive; `None` if `file` is not one."""
    if file.head.startswith((ZIP_MARK, b"PK\x05\x06")):
        archive = room.stack.enter_context(zipfile.ZipFile(file.on_disk()))
        if _DOCUMENT_PARTS.intersection(archive.namelist()):
            return None
        parts = (part for part in archive.infolist() if not part.filename.endswith(("/", "\\")))
        return [(part.filename, part.file_size, partial(archive.open, part)) for part in parts]
    if file.head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in file.head[:257]:
        tape = room.stack.enter_context(tarfile.TarFile(file.on_disk()))
        return [(t.name, t.size, partial(tape.extractfile, t)) for t in tape if t.isfile()]
    return None


@contextmanager
def _inflated(file: Member, opener: Callable[..., Any]) -> Iterator[IO[bytes]]:
    with file.open() as packed, opener(packed) as stream:
        yield stream


def _plain_name(name: str) -> str:
    return re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", name)


def _is_hidden(name: str) -> bool:
    """Whether a system or an editor left the file there, as macOS and Excel do."""
    parts = (part for part in name.split("/") if part != "..")
    return any(part.startswith((".", "~$", "__MACOSX")) for part in parts)
