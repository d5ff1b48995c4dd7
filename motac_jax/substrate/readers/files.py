"""Finding roads or areas in a file, folder or archive, and saying why they cannot be read."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Generic, TypeVar

from motac_jax.substrate.lines import Lines
from motac_jax.substrate.readers.layers import Layer
from motac_jax.support.archives import SHAPEFILE_PARTS, Member, unpack
from motac_jax.support.errors import InputError, UnreadableError
from motac_jax.support.gis import gis_format
from motac_jax.support.limits import check_memory

T = TypeVar("T", bound=Lines | Layer)


@dataclass(frozen=True)
class Reader(Generic[T]):
    """How to read one kind of thing.

    Attributes:
        noun: "road" or "area", for errors.
        formats: The formats that it reads, for errors.
        option: How an error should spell the option that gives the layer.
        own_reader: Gives the reader of a file whose format does not go through GDAL, or `None`.
        read_layer: Reads GIS files through GDAL, given them, the layer and `option`.
        guess_notes: What to say of a text whose encoding had to be guessed.
    """

    noun: str
    formats: str
    option: str
    own_reader: Callable[[Member], Callable[[Path], T] | None]
    read_layer: Callable[[list[Member], str | None, str], T]
    guess_notes: tuple[str, ...] = ()

    def read(self, path: Path, layer: str | None) -> T:
        """What is at `path`; `layer` chooses among several layers, or several files inside it."""
        if not path.exists():
            raise InputError(f"there is no {self.noun} file {path}; check the name")
        try:
            with unpack(path) as files:
                chosen, notes = self._chosen(files, layer)
                found = self._read_in_any_encoding(chosen, layer)
            return replace(found, notes=(*notes, *found.notes))
        except (UnreadableError, OSError) as error:
            reason = " ".join(str(getattr(error, "reason", error)).split())[:160].rstrip(".")
            raise InputError(
                f"{path.name} cannot be read as {self.noun}s ({reason}); "
                f"give a whole {self.formats} file"
            ) from None

    def _chosen(self, files: list[Member], layer: str | None) -> tuple[list[Member], list[str]]:
        """The one file to read, or the GIS files whose layers are to be chosen from; and notes."""
        if len(files) <= 1:
            return files, []
        found, notes = [file for file in files if self.own_reader(file) or _is_layered(file)], []
        if not found:
            raise UnreadableError(f"none of its {len(files)} files is in a format of {self.noun}s")
        layered = [file for file in found if not self.own_reader(file)]
        shapefiles = [file for file in layered if gis_format(file) == "Shapefile"]
        if layer is not None:
            found = [file for file in found if file.is_called(layer)] or layered or found
        elif outermost := [file for file in shapefiles if "/" not in file.name]:
            # What lies beside or below a Shapefile is mostly its source, or another form of it.
            if others := ", ".join(file.name for file in found if file not in outermost):
                notes.append(f"Read the Shapefile and not {others}; {self.option} chooses.")
            found = outermost
        if len(found) > 1 and any(map(self.own_reader, found)):
            names = ", ".join(file.name for file in found)
            raise InputError(
                f"there are several {self.noun} files; pass {self.option} with one of {names}"
            )
        if any(file in shapefiles for file in found):
            found += [file for file in files if file.suffix in SHAPEFILE_PARTS[1:]]
        return found, notes

    def _read_in_any_encoding(self, files: list[Member], layer: str | None) -> T:
        try:
            return self._read(files, layer)
        except UnreadableError:
            if len(files) != 1 or (text := _as_utf8(files[0])) is None:
                raise
        with TemporaryDirectory() as folder:
            (copy := Path(folder, Path(files[0].name).name)).write_bytes(text)
            with suppress(UnreadableError), unpack(copy) as recoded:
                found = self._read(recoded, layer)
                return replace(found, notes=(*found.notes, *self.guess_notes))
        raise UnreadableError("it is not UTF-8, and may be damaged too")

    def _read(self, files: list[Member], layer: str | None) -> T:
        if not any(file.head for file in files):
            raise UnreadableError("it is empty")
        if len(files) == 1 and (reader := self.own_reader(files[0])):
            return reader(files[0].on_disk())
        if not any(map(gis_format, files)):
            raise UnreadableError("it is in another format")
        return self.read_layer(files, layer, self.option)


def opening(file: Member) -> bytes:
    """The start of a text, with its ASCII letters as such in any encoding."""
    return file.head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")


def _is_layered(file: Member) -> bool:
    """Whether the file is for GDAL, and not some other JSON such as a download's metadata."""
    if opening(file).startswith(b"{"):
        return bool(re.search(rb'"(Feature|FeatureCollection|coordinates)"', opening(file)))
    return gis_format(file) is not None


def _as_utf8(file: Member) -> bytes | None:
    """The content in UTF-8, if it is XML or JSON in another encoding."""
    import charset_normalizer

    if not opening(file).startswith((b"<", b"{")):
        return None
    check_memory(f"decoding {file.name}", 6 * file.on_disk().stat().st_size, "save it as UTF-8")
    content = file.read()
    with suppress(UnicodeDecodeError):
        if "\0" not in content.decode()[:4]:
            return None
    # The tags that routes depend on are ASCII, so a wrong guess can only garble a name.
    guess = charset_normalizer.from_bytes(content).best()
    decoded = str(guess) if guess else content.decode(errors="replace")
    return re.sub(r"^\ufeff?\s*<\?xml[^>]*>", "", decoded).encode()
