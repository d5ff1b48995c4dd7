"""Finding roads or areas in a file, folder or archive, and saying why they cannot be read."""

import re
from collections.abc import Callable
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
from motac_jax.support.text import detect_encoding, is_guess, to_utf8

T = TypeVar("T", bound=Lines | Layer)

_GEOGRAPHIC_JSON = re.compile(rb'"(Feature|FeatureCollection|coordinates|Topology|arcs)"')
_XML_DECLARATION = re.compile(rb"\A\s*<\?xml[^>]*>")
# An editor that saves XML in another encoding leaves a declaration of UTF-8 as it was.
_DECLARED_CODE_PAGE = re.compile(rb"""(?i)<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""")


@dataclass(frozen=True)
class Reader(Generic[T]):
    """How to read one kind of thing.

    Attributes:
        noun: "road" or "area", for errors.
        formats: The formats that it reads, for errors.
        option: How an error should spell the option that gives the layer.
        own_reader: Gives the reader of a file whose format has no layers, or `None`.
        read_layer: Reads GIS files, given them, the layer and `option`.
        is_text: Whether a file is in one of its text formats, which may be in any encoding.
        guess_notes: What to say of a text whose encoding had to be guessed.
    """

    noun: str
    formats: str
    option: str
    own_reader: Callable[[Member], Callable[[Path], T] | None]
    read_layer: Callable[[list[Member], str | None, str], T]
    is_text: Callable[[Member], bool]
    guess_notes: tuple[str, ...] = ()

    def read(self, path: Path, layer: str | None) -> T:
        """What is at `path`; `layer` chooses among several layers, or several files inside it."""
        if not path.exists():
            raise InputError(f"there is no {self.noun} file {path}; check the name")
        try:
            with unpack(path) as files:
                chosen, notes = self._chosen(files, layer)
                found = self._read_as_utf8(chosen, layer)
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
        found, notes = [file for file in files if self.own_reader(file) or _has_layers(file)], []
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

    def _read_as_utf8(self, files: list[Member], layer: str | None) -> T:
        """Read the files, through a copy in UTF-8 if they are one text in another encoding."""
        if len(files) != 1 or not self.is_text(file := files[0]):
            return self._read(files, layer)
        declared = _DECLARED_CODE_PAGE.match(file.head)
        with file.on_disk().open("rb") as stream:
            encoding = declared[1].decode() if declared else detect_encoding(stream)
        if encoding is None or encoding in ("ascii", "utf-8", "utf-8-sig"):
            return self._read(files, layer)
        check_memory(f"decoding {file.name}", 6 * file.on_disk().stat().st_size, "save it as UTF-8")
        with TemporaryDirectory() as folder:
            copy = Path(folder, Path(file.name).name)
            copy.write_bytes(_XML_DECLARATION.sub(b"", to_utf8(file.read(), encoding)))
            with unpack(copy) as recoded:
                found = self._read(recoded, layer)
        guessed = not declared and is_guess(encoding)
        return replace(found, notes=(*found.notes, *self.guess_notes)) if guessed else found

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


def is_xml_or_json(file: Member) -> bool:
    """Whether the file starts as one of those does, in any encoding."""
    return opening(file).startswith((b"<", b"{"))


def _has_layers(file: Member) -> bool:
    """Whether it is a GIS file, and not some other JSON such as a download's metadata."""
    if opening(file).startswith(b"{"):
        return bool(_GEOGRAPHIC_JSON.search(opening(file)))
    return gis_format(file) is not None
