"""Layers of GeoJSON and TopoJSON, and through GDAL of GeoPackage, Shapefile and FlatGeobuf.

GDAL picks a driver by a file's name and content, and many drivers fetch what a file points to. So
it never sees a user's path: a file is recognised here, checked for references, and handed over
under a name that only its own driver takes.
"""

import os
import re
import shutil
import sqlite3
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePath, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

import numpy as np

from motac_jax.support.archives import SHAPEFILE_CONTENT, SHAPEFILE_PARTS, Member
from motac_jax.support.errors import DataWarning, InputError, UnreadableError
from motac_jax.support.limits import check_memory

Pick = Callable[[Sequence[str]], Iterable[str]]
"""Chooses the columns to read from the names of all."""

_GEOMETRIES = {"points": "Point", "lines": "Line|Curve", "areas": "Polygon|Surface"}
_STEM = "motac_layer"
_CALENDAR_TYPES = ("OFTDate", "OFTTime")
_EXACT_FLOATS = 2**53
_INT64_DIGITS = 18


@dataclass(frozen=True)
class Features:
    """The rows of one layer.

    Attributes:
        wkb: Each row's geometry as WKB, or `None`.
        columns: The values of each column. Times are ISO text with any offset. Dates are too if
            one is not in the calendar, and whole numbers are text if a float would round them.
        crs: The coordinate system that the file states, in a form that pyproj reads.
        notes: What was chosen or passed over.
    """

    wkb: np.ndarray
    columns: dict[str, np.ndarray]
    crs: str | None
    notes: tuple[str, ...]


class _Json:
    """A GeoJSON or TopoJSON file."""

    def __init__(self, file: Member) -> None:
        from motac_jax.support import geojson

        self.file, content = file, file.read()
        check_memory(f"reading {file.name}", 6 * len(content), "convert it to a GeoPackage")
        try:
            document = geojson.parse(content)
        except UnreadableError as error:
            raise _unreadable(file.name, error) from None
        if document.is_one_page:
            message = f"{file.name} is only one page of a download; fetch all its features"
            warnings.warn(message, DataWarning, stacklevel=2)
        self._layers = {name or _STEM: rows for name, rows in document.layers.items()}
        self._crs = document.crs and geojson.crs_name(document.crs)
        note = f"The crs in {file.name} is not a name, and was ignored: links are never followed."
        self._notes = (note,) * bool(document.crs and not self._crs)

    def layers(self) -> list[tuple[str, str]]:
        """Each layer's name, and the types of its shapes."""

        def types(shapes: Iterable[Any]) -> str:
            found = {shape.geom_type for shape in shapes if shape is not None}
            return " ".join(found).replace("GeometryCollection", "Unknown")

        return [(name, types(row.shape for row in rows)) for name, rows in self._layers.items()]

    def read(self, layer: str, pick: Pick, with_ids: bool) -> Features:
        import shapely

        rows = self._layers[layer]
        names = list(dict.fromkeys(name for row in rows for name in row.properties))
        columns = {name: _objects(row.properties.get(name) for row in rows) for name in pick(names)}
        if with_ids and "id" not in map(str.lower, names) and any(r.id is not None for r in rows):
            columns["id"] = _objects(row.id for row in rows)
        wkb = shapely.to_wkb(_objects(row.shape for row in rows))
        return Features(wkb, columns, self._crs, self._notes)


@dataclass(frozen=True)
class _Staged:
    """A file made safe for GDAL, which opens `source`."""

    file: Member
    source: Path
    notes: tuple[str, ...] = ()

    def layers(self) -> list[tuple[str, str]]:
        """Each layer's name, and the type of its shapes."""
        import pyogrio

        with _gdal(self.file):
            return [(name, geometry or "") for name, geometry in pyogrio.list_layers(self.source)]

    def read(self, layer: str, pick: Pick, with_ids: bool) -> Features:
        with _gdal(self.file):
            try:
                return self._read(layer, pick, with_ids, None)
            except UnicodeError:
                # A Shapefile cuts a long text at a number of bytes, which may be in a character.
                found = self._read(layer, pick, with_ids, "ISO-8859-1")
        columns = {
            _as_utf8(name): _objects(map(_as_utf8, values)) if values.dtype == object else values
            for name, values in found.columns.items()
        }
        note = f"Some text in {self.file.name} is not the UTF-8 that it states; check any accents."
        return replace(found, columns=columns, notes=(*found.notes, note))

    def _read(self, layer: str, pick: Pick, with_ids: bool, encoding: str | None) -> Features:
        import pyogrio

        options = {"layer": layer, "encoding": encoding}
        about = pyogrio.read_info(self.source, **options)
        types = dict(zip(about["fields"], about["ogr_types"], strict=True))
        wanted = list(pick(about["fields"]))

        def read(names: list[str]) -> tuple[Any, ...]:
            return pyogrio.raw.read(
                self.source, columns=names, return_fids=with_ids, datetime_as_string=True, **options
            )

        try:
            meta, ids, wkb, values = read(wanted)
        except UnicodeError:
            raise
        except ValueError:  # a date or a time that no calendar or clock has
            meta, ids, wkb, values = read([n for n in wanted if types[n] not in _CALENDAR_TYPES])
        if wkb is None:
            raise _unreadable(self.file.name, "it has no geometry")
        if about["driver"] == "FlatGeobuf" and len(wkb) < about["features"]:
            # GDAL passes over what it cannot parse.
            raise _unreadable(self.file.name, "some of its records are truncated or damaged")
        found = dict(zip(meta["fields"], values, strict=True))
        for name in wanted:
            if name not in found and types[name] in _CALENDAR_TYPES:
                texts = self._as_text(layer, name, encoding)
                found[name] = _objects(text and text.replace("/", "-") for text in texts)
            elif types[name] == "OFTInteger64" and _is_rounded(found[name]):
                found[name] = self._as_text(layer, name, encoding)
        columns = {name: found[name] for name in types if name in found}
        if with_ids and about["fid_column"]:
            columns.setdefault(about["fid_column"], ids)
        return Features(wkb, columns, meta["crs"], self.notes)

    def _as_text(self, layer: str, column: str, encoding: str | None) -> np.ndarray:
        import pyogrio

        column, layer = (re.sub(r'["\\]', r"\\\g<0>", name) for name in (column, layer))
        query = f'SELECT CAST("{column}" AS character(32)) AS value FROM "{layer}"'
        options = {"sql": query, "sql_dialect": "OGRSQL", "encoding": encoding}
        return pyogrio.raw.read(self.source, read_geometry=False, **options)[3][0]


_Dataset = _Json | _Staged


def gis_format(file: Member) -> str | None:
    """Which of "GeoJSON", "GeoPackage", "Shapefile" (its `.shp`) and "FlatGeobuf" it is, if any.

    TopoJSON counts as GeoJSON, since it may show what it is only at its end.
    """
    if file.head.startswith(b"fgb\x03fgb") and b"\0" in file.head[7:12]:
        return "FlatGeobuf"
    if file.head.startswith(b"SQLite format 3\0"):
        return "GeoPackage"
    if file.head.startswith(b"\0\0\x27\x0a") and file.suffix not in SHAPEFILE_PARTS[1:]:
        return "Shapefile"
    if re.match(rb"(\xef\xbb\xbf)?[\s\x1e]*\{", file.head):
        return "GeoJSON"
    return None


def read_features(
    files: Sequence[Member],
    holding: str,
    *,
    layer: str | None,
    option: str,
    columns: Pick = list,
    with_ids: bool = False,
) -> Features:
    """One layer of the GIS files among `files`, which also hold the parts of any Shapefile.

    Args:
        files: What `unpack` gave, or some of it.
        holding: "points", "lines" or "areas". The one layer that may hold them needs no name.
        layer: The name of the layer, or of its file.
        option: How an error should spell the option that gives `layer`.
        columns: Picks the columns to read from the names of all.
        with_ids: Whether the features' own ids are a column too, where the file names one.
    """
    found = [file for file in files if gis_format(file)]
    found = [file for file in found if file.is_called(layer)] or found
    if not found:
        what = files[0].name if files else "the archive"
        raise _unreadable(what, "it is not GeoJSON, a GeoPackage, a Shapefile or FlatGeobuf")
    with TemporaryDirectory() as scratch:
        datasets = [_stage(file, files, Path(scratch, str(i))) for i, file in enumerate(found)]
        dataset, name, notes = _choose(datasets, holding, layer, option)
        features = dataset.read(name, columns, with_ids)
    return replace(features, notes=(*notes, *features.notes))


@contextmanager
def without_network() -> Iterator[None]:
    """Keep pyproj from fetching a coordinate system's grids, even where `PROJ_NETWORK` is on."""
    from pyproj import network

    enabled = network.is_network_enabled()
    network.set_network_enabled(False)
    try:
        yield
    finally:
        network.set_network_enabled(enabled)


def _choose(
    datasets: list[_Dataset], holding: str, layer: str | None, option: str
) -> tuple[_Dataset, str, list[str]]:
    """The dataset and its name of the layer to read, and a note if it was one of several."""
    layers, fitting, named = {}, [], []
    for dataset in datasets:
        for name, geometry in (listed := dataset.layers()):
            short = PurePosixPath(dataset.file.name).stem if name == _STEM else name
            label = dataset.file.name + f"/{short}" * (len(listed) > 1)
            label = label if len(datasets) > 1 else short
            layers[label] = dataset, name
            fits = bool(re.search(f"{_GEOMETRIES[holding]}|Unknown", geometry))
            fitting += [label] * fits
            named += [label] * (layer in (short, label) or (fits and dataset.file.is_called(layer)))
    if not layers:
        raise _unreadable(datasets[0].file.name, "it has no layer")
    offered = fitting or list(layers)
    chosen = offered if layer is None else named
    if len(chosen) != 1:
        problem = "are several layers" if chosen else f"is no layer {layer!r}"
        raise InputError(f"there {problem}; pass {option} with one of {', '.join(offered)}")
    note = f"Read the layer {chosen[0]}, the only one of {holding}."
    return *layers[chosen[0]], [note] * (layer is None and len(layers) > 1)


def _stage(file: Member, files: Sequence[Member], folder: Path) -> _Dataset:
    if gis_format(file) == "GeoJSON":
        return _Json(file)
    folder.mkdir()
    # The rest begin with a zero byte or soon have one, where other drivers stop looking for marks.
    if gis_format(file) == "FlatGeobuf":
        return _Staged(file, _link(file, folder / f"{_STEM}.fgb"))
    if gis_format(file) == "GeoPackage":
        _check_geopackage(file)
        return _Staged(file, _link(file, folder / f"{_STEM}.gpkg"))
    if 2 * int.from_bytes(file.head[24:28]) > file.on_disk().stat().st_size:
        raise _unreadable(file.name, "it is truncated")
    stem = file.name[: len(file.name) - len(file.suffix)].lower()
    parts = {part.suffix: part for part in files if part.name.lower() == stem + part.suffix}
    if ".shx" not in parts:
        raise _unreadable(file.name, "the Shapefile's .shx file is not beside it")
    for suffix, part in (parts | {".shp": file}).items():
        path = folder / f"{_STEM}{suffix}"
        if suffix == ".prj":  # pyogrio fails on a system's name that is not in UTF-8
            path.write_bytes(part.read().decode(errors="replace").encode())
        elif suffix in SHAPEFILE_CONTENT:
            (_stage_dbf if suffix == ".dbf" else _link)(part, path)
    note = f"{file.name} has no .dbf file beside it, and so no columns."
    return _Staged(file, folder / f"{_STEM}.shp", (note,) * (".dbf" not in parts))


def _stage_dbf(file: Member, path: Path) -> Path:
    """GDAL rounds whole numbers in fields wider than 64 bits, so a copy declares those as text."""
    with file.open() as stream:
        header = bytearray(stream.read(2**16))
    # Each field is 32 bytes, with its type at 11, its width at 16 and its decimals at 17.
    fields = range(32, min(int.from_bytes(header[8:10], "little"), len(header)) - 32, 32)
    whole = (at for at in fields if header[at + 11] in b"NF" and not header[at + 17])
    if not (wide := [at for at in whole if header[at + 16] > _INT64_DIGITS]):
        return _link(file, path)
    for at in wide:
        header[at + 11] = ord("C")
    with shutil.copyfile(file.on_disk(), path).open("r+b") as copy:
        copy.write(header)
    return path


def _check_geopackage(file: Member) -> None:
    """Refuse another kind of database, and a virtual table, which can stand for any source."""
    path = file.on_disk().resolve()
    # With no log of pending writes beside it, it needs no lock, and so no folder to write in.
    uri = f"{_sqlite_uri(path)}?mode=ro&immutable={int(not Path(f'{path}-wal').exists())}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            schema = database.execute("SELECT lower(name), sql FROM sqlite_master").fetchall()
    except (sqlite3.Error, UnicodeError) as error:
        raise _unreadable(file.name, error) from None
    if "gpkg_contents" not in dict(schema):
        raise _unreadable(file.name, "it is an SQLite database, but not a GeoPackage")
    if any(re.search(r"(?is)\busing\b.*\bvirtual\w", str(sql)) for _, sql in schema):
        raise _unreadable(file.name, "it has a virtual table, which points to other data")


def _sqlite_uri(path: PurePath) -> str:
    """SQLite refuses a host in a URI, so that of a Windows network path stays in the path."""
    return "file:///" + quote(os.fsencode(path.as_posix().removeprefix("/")), safe="/:")


def _link(file: Member, path: Path) -> Path:
    try:
        path.symlink_to(file.on_disk().resolve())
    except OSError:  # Windows keeps links for administrators
        shutil.copyfile(file.on_disk(), path)
    return path


def _objects(values: Iterable[Any]) -> np.ndarray:
    return np.fromiter(values, dtype=object)


def _as_utf8(value: Any) -> Any:
    """UTF-8 that was read as Latin-1, less a last character that was cut in two."""
    if not isinstance(value, str):
        return value
    return value.encode("latin-1", "replace").decode(errors="replace").removesuffix("\ufffd")


def _is_rounded(whole_numbers: np.ndarray) -> bool:
    """With a null among them, whole numbers come as floats."""
    return whole_numbers.dtype.kind == "f" and bool((np.abs(whole_numbers) >= _EXACT_FLOATS).any())


@contextmanager
def _gdal(file: Member) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL's remarks on columns that are not read
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pyogrio has no one class for what a damaged file causes
        raise _unreadable(file.name, re.sub(rf"\S*{_STEM}\S*", "it", str(error))) from None


def _unreadable(name: str, cause: object) -> UnreadableError:
    reason = " ".join(str(cause).split()).split(";")[0][:160].rstrip(".")
    return UnreadableError(f"cannot read {name} ({reason}); export it again", reason)
