"""Layers of GeoJSON, GeoPackage, Shapefile and FlatGeobuf, read through GDAL with no network.

GDAL picks a driver by a file's name and content, and many drivers fetch what a file points to. So
it never sees a user's path: a file is recognised here, cleared of references, and handed over
under a name that only its own driver takes.
"""

import json
import re
import shutil
import sqlite3
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import numpy as np

from motac_jax.support.archives import SHAPEFILE_PARTS, Member
from motac_jax.support.errors import DataWarning, InputError, UnreadableError

_GEOMETRIES = {"points": "Point", "lines": "Line|Curve", "areas": "Polygon|Surface"}
_END_BYTES = 2**16
_STEM = "motac_layer"
# GDAL takes this key in any letter case, quotes and escapes, on a collection or on a geometry.
_CRS_KEY = re.compile(
    rb"""(?i)["'](?:c|\\u00[46]3)(?:r|\\u00[57]2)(?:s|\\u00[57]3)(?=["']\s*[:/]|\\u0000)"""
)
_HARMLESS_CRS = re.compile(
    rb"""(?x) "\s*:\s* (?: null | " | \d | \{ (?: \s* (?:
        "type"\s*:\s*"(?:name|EPSG|OGC)"
        | "properties"\s*:\s*\{ \s*"(?:name|code|urn)"\s*:\s* (?:"[\w:.,+-]*"|\d+) \s*\}
    ) \s*,? ){0,2} \s*\} )"""
)


@dataclass(frozen=True)
class Features:
    """The rows of one layer.

    Attributes:
        wkb: Each row's geometry as WKB, or `None`.
        columns: The values of each column; dates are ISO text, with any time and offset.
        crs: The coordinate system that the file states, in a form that pyproj reads.
        notes: What was chosen or passed over.
    """

    wkb: np.ndarray
    columns: dict[str, np.ndarray]
    crs: str | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Dataset:
    """A file made safe: `source` is what GDAL opens, and `crs` replaces what GDAL would say."""

    file: Member
    source: str
    notes: tuple[str, ...] = ()
    crs: str | None = None
    n_records: int = 0


def gis_format(file: Member) -> str | None:
    """Which of "GeoJSON", "GeoPackage", "Shapefile" (its `.shp`) and "FlatGeobuf" it is, if any."""
    if file.head.startswith(b"fgb\x03fgb") and b"\0" in file.head[7:12]:
        return "FlatGeobuf"
    if file.head.startswith(b"SQLite format 3\0"):
        return "GeoPackage"
    if file.head.startswith(b"\0\0\x27\x0a") and file.suffix != ".shx":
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
    columns: Callable[[Sequence[str]], Iterable[str]] = list,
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
    import pyogrio

    found = [file for file in files if gis_format(file)]
    found = [file for file in found if file.is_called(layer)] or found
    if not found:
        what = files[0].name if files else "the archive"
        raise _unreadable(what, "it is not GeoJSON, a GeoPackage, a Shapefile or FlatGeobuf")
    with TemporaryDirectory() as scratch:
        datasets = [_stage(file, files, Path(scratch, str(i))) for i, file in enumerate(found)]
        dataset, name, notes = _choose(datasets, holding, layer, option)
        with _gdal(dataset):
            about = pyogrio.read_info(dataset.source, layer=name)
            meta, ids, wkb, values = pyogrio.raw.read(
                dataset.source,
                layer=name,
                columns=list(columns(about["fields"])),
                return_fids=with_ids,
                datetime_as_string=True,
            )
    if wkb is None:
        raise _unreadable(dataset.file.name, "it has no geometry")
    if len(wkb) < max(dataset.n_records, about["features"] * (about["driver"] == "FlatGeobuf")):
        # GDAL passes over what it cannot parse.
        raise _unreadable(dataset.file.name, "some of its records are truncated or damaged")
    fields = dict(zip(meta["fields"], values, strict=True))
    # GDAL takes GeoJSON's whole-number ids for its own, and with none it counts from 0.
    if with_ids and (about["fid_column"] or _has_numbered_features(dataset.file)):
        fields.setdefault(about["fid_column"] or "id", ids)
    return Features(wkb, fields, dataset.crs or meta["crs"], (*notes, *dataset.notes))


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


def _has_numbered_features(file: Member) -> bool:
    return gis_format(file) == "GeoJSON" and bool(re.search(rb'"id"\s*:\s*\d', file.read()))


def _choose(
    datasets: list[_Dataset], holding: str, layer: str | None, option: str
) -> tuple[_Dataset, str | None, list[str]]:
    """The dataset and GDAL's name of the layer to read, and a note if it was one of several."""
    import pyogrio

    if len(datasets) == 1 and layer is None and gis_format(datasets[0].file) != "GeoPackage":
        return datasets[0], None, []  # listing its one layer would parse the whole file
    layers, fitting, named = {}, [], []
    for dataset in datasets:
        with _gdal(dataset):
            listed = pyogrio.list_layers(dataset.source)
        for name, geometry in listed:
            short = PurePosixPath(dataset.file.name).stem if name == _STEM else name
            label = dataset.file.name + f"/{short}" * (len(listed) > 1)
            label = label if len(datasets) > 1 else short
            layers[label] = dataset, name
            fits = bool(re.search(f"{_GEOMETRIES[holding]}|Unknown", geometry or ""))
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
    folder.mkdir()
    if gis_format(file) == "GeoJSON":
        return _stage_geojson(file, folder / f"{_STEM}.json")
    # The rest begin with a zero byte or soon have one, where other drivers stop looking for marks.
    if gis_format(file) == "FlatGeobuf":
        return _Dataset(file, str(_link(file, folder / f"{_STEM}.fgb")))
    if gis_format(file) == "GeoPackage":
        _check_geopackage(file)
        return _Dataset(file, str(_link(file, folder / f"{_STEM}.gpkg")))
    if 2 * int.from_bytes(file.head[24:28]) > file.on_disk().stat().st_size:
        raise _unreadable(file.name, "it is truncated")
    stem = file.name[: len(file.name) - len(file.suffix)].lower()
    parts = {part.suffix: part for part in files if part.name.lower() == stem + part.suffix}
    if ".shx" not in parts:
        raise _unreadable(file.name, "the Shapefile's .shx file is not beside it")
    for suffix, part in (parts | {".shp": file}).items():
        if suffix in SHAPEFILE_PARTS:
            _link(part, folder / f"{_STEM}{suffix}")
    note = f"{file.name} has no .dbf file beside it, and so no columns."
    return _Dataset(file, str(folder / f"{_STEM}.shp"), (note,) * (".dbf" not in parts))


def _stage_geojson(file: Member, path: Path) -> _Dataset:
    """GDAL would fetch a `crs` that is a link, so it gets a copy in which that key is renamed."""
    content = file.read()
    rim = content[:_END_BYTES] + content[-_END_BYTES:]
    if re.search(rb'"exceededTransferLimit"\s*:\s*true', rim):
        message = f"{file.name} is only one page of a download; fetch all its features"
        warnings.warn(message, DataWarning, stacklevel=2)
    n_records = _count_records(content)
    dataset = _Dataset(file, f"GeoJSON{'Seq' * bool(n_records)}:{path}", n_records=n_records)
    ends = (key.end() for key in _CRS_KEY.finditer(content))
    if not (links := [end for end in ends if not _HARMLESS_CRS.match(content, end)]):
        _link(file, path)
        return dataset
    pieces = zip([0, *links], [*links, len(content)], strict=True)
    path.write_bytes(b"_".join(content[start:stop] for start, stop in pieces))
    if crs := _stated_crs(content[links[0] : links[0] + _END_BYTES]):
        return replace(dataset, crs=crs)
    note = f"The crs in {file.name} is not a name, and was ignored: links are never followed."
    return replace(dataset, notes=(note,))


def _count_records(content: bytes) -> int:
    """The features in a sequence of them, one to a line or after each RS; 0 for a collection."""
    if re.match(rb"\s*\x1e", content):
        return content.count(b"\x1e")
    first_line_end = max(content.find(b"\n"), 0)
    if re.search(rb"\}[ \r]*\n\s*\{", content[max(first_line_end - 8, 0) : first_line_end + 8]):
        return len(re.findall(rb"(?m)^[ \t]*\S", content))
    return 0


def _stated_crs(after_key: bytes) -> str | None:
    """What a `crs` says without a request: a name, or the code in `.../ref/epsg/2263/proj4/`."""
    text = after_key.decode(errors="replace").partition(":")[2].lstrip()
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        stated = json.JSONDecoder().raw_decode(text)[0]["properties"]
        if "name" in stated:
            return str(stated["name"])
        if code := re.search(r"(?i)\b(epsg|esri)(?:/0/|[/:.]+)(?:io/)?(\d{4,6})\b", str(stated)):
            return f"{code[1].upper()}:{code[2]}"
    return None


def _check_geopackage(file: Member) -> None:
    """Refuse another kind of database, and a virtual table, which can stand for any source."""
    path = file.on_disk().resolve()
    # With no log of pending writes beside it, it needs no lock, and so no folder to write in.
    uri = f"{path.as_uri()}?mode=ro&immutable={int(not Path(f'{path}-wal').exists())}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            schema = database.execute("SELECT lower(name), sql FROM sqlite_master").fetchall()
    except sqlite3.Error as error:
        raise _unreadable(file.name, error) from None
    if "gpkg_contents" not in dict(schema):
        raise _unreadable(file.name, "it is an SQLite database, but not a GeoPackage")
    if any(re.search(r"(?is)\busing\b.*\bvirtual\w", str(sql)) for _, sql in schema):
        raise _unreadable(file.name, "it has a virtual table, which points to other data")


def _link(file: Member, path: Path) -> Path:
    try:
        path.symlink_to(file.on_disk().resolve())
    except OSError:  # Windows keeps links for administrators
        shutil.copyfile(file.on_disk(), path)
    return path


@contextmanager
def _gdal(dataset: _Dataset) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL's remarks on columns that are not read
            yield
    except (RuntimeError, UnicodeError) as error:
        reason = re.sub(rf"\S*{_STEM}\S*", "it", str(error))
        raise _unreadable(dataset.file.name, reason) from None


def _unreadable(name: str, cause: object) -> UnreadableError:
    reason = " ".join(str(cause).split()).split(";")[0][:160].rstrip(".")
    return UnreadableError(f"cannot read {name} ({reason}); export it again", reason)
