"""Finding the roads in a file, folder or archive, and saying why they cannot be read."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from motac_jax.substrate.lines import Lines
from motac_jax.substrate.readers import graphs, osm, tables
from motac_jax.support.archives import SHAPEFILE_PARTS, Member, unpack
from motac_jax.support.errors import InputError, UnreadableError
from motac_jax.support.gis import gis_format
from motac_jax.support.limits import check_memory


def read_file(path: Path, layer: str | None) -> Lines:
    """The lines at `path`; `layer` chooses among several layers, or several files inside it."""
    if not path.exists():
        raise InputError(f"there is no road file {path}; check the name")
    try:
        with unpack(path) as files:
            files, notes = _road_files(files, layer)
            lines = _read_in_any_encoding(files, layer)
        return replace(lines, notes=(*notes, *lines.notes))
    except (UnreadableError, OSError) as error:
        reason = " ".join(str(getattr(error, "reason", error)).split())[:160].rstrip(".")
        raise InputError(
            f"{path.name} cannot be read as roads ({reason}); give a whole OpenStreetMap, "
            "GraphML, GeoJSON, GeoPackage, Shapefile or GeoParquet file"
        ) from None


def _opening(file: Member) -> bytes:
    """The start of a text, with its ASCII letters as such in any encoding."""
    return file.head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")


def _own_reader(file: Member) -> Callable[[Path], Lines] | None:
    """The reader of a format that does not go through GDAL."""
    if b"OSMHeader" in file.head[:32]:
        return osm.read_pbf
    if file.head.startswith(b"PAR1"):
        return tables.read_geoparquet
    if _opening(file).startswith(b"<") and (root := re.search(rb"<(graphml|osm)", _opening(file))):
        return osm.read_xml if root[1] == b"osm" else graphs.read_graphml
    return None


def _is_layered(file: Member) -> bool:
    """Whether the file is for GDAL, and not some other JSON such as a download's metadata."""
    if _opening(file).startswith(b"{"):
        return bool(re.search(rb'"(Feature|FeatureCollection|coordinates)"', _opening(file)))
    return gis_format(file) is not None


def _road_files(files: list[Member], layer: str | None) -> tuple[list[Member], list[str]]:
    """The one file to read, or the GIS files whose layers are to be chosen from; and notes."""
    if len(files) <= 1:
        return files, []
    roads, notes = [file for file in files if _own_reader(file) or _is_layered(file)], []
    if not roads:
        raise UnreadableError(f"none of its {len(files)} files is in a format of roads")
    layered = [file for file in roads if not _own_reader(file)]
    shapefiles = [file for file in layered if gis_format(file) == "Shapefile"]
    if layer is not None:
        roads = [file for file in roads if file.is_called(layer)] or layered or roads
    elif outermost := [file for file in shapefiles if "/" not in file.name]:
        # What lies beside or below a Shapefile is mostly its source, or the same in another form.
        if others := ", ".join(file.name for file in roads if file not in outermost):
            notes.append(f"Read the Shapefile and not {others}; layer= (--layer) chooses.")
        roads = outermost
    if len(roads) > 1 and any(map(_own_reader, roads)):
        names = ", ".join(file.name for file in roads)
        raise InputError(f"there are several road files; pass layer= (--layer) with one of {names}")
    if any(file in shapefiles for file in roads):
        roads += [file for file in files if file.suffix in SHAPEFILE_PARTS[1:]]
    return roads, notes


def _read_in_any_encoding(files: list[Member], layer: str | None) -> Lines:
    try:
        return _read(files, layer)
    except UnreadableError:
        if len(files) != 1 or (text := _as_utf8(files[0])) is None:
            raise
    with TemporaryDirectory() as folder:
        (copy := Path(folder, Path(files[0].name).name)).write_bytes(text)
        with suppress(UnreadableError), unpack(copy) as recoded:
            return _read(recoded, layer)
    raise UnreadableError("it is not UTF-8, and may be damaged too")


def _read(files: list[Member], layer: str | None) -> Lines:
    if not any(file.head for file in files):
        raise UnreadableError("it is empty")
    if len(files) == 1 and (reader := _own_reader(files[0])):
        return reader(files[0].on_disk())
    if not any(map(gis_format, files)):
        raise UnreadableError("it is in another format")
    return tables.read_layer(files, layer)


def _as_utf8(file: Member) -> bytes | None:
    """The content in UTF-8, if it is XML or JSON in another encoding."""
    import charset_normalizer

    if not _opening(file).startswith((b"<", b"{")):
        return None
    check_memory(f"decoding {file.name}", 6 * file.on_disk().stat().st_size, "save it as UTF-8")
    content = file.read()
    with suppress(UnicodeDecodeError):
        if "\0" not in content.decode()[:4]:
            return None
    # The tags that routes depend on are ASCII, so a wrong guess can only garble a street's name.
    guess = charset_normalizer.from_bytes(content).best()
    decoded = str(guess) if guess else content.decode(errors="replace")
    return re.sub(r"^\ufeff?\s*<\?xml[^>]*>", "", decoded).encode()
