"""From what the user gave, be it files, folders, archives or frames, to the tables of a record."""

import fnmatch
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.formats.files import needs_gdal, open_file
from motac_jax.reading.formats.frames import open_frame
from motac_jax.reading.table import FILE, SAMPLE_ROWS, Table
from motac_jax.support.archives import SHAPEFILE_PARTS, Member, unpack
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.progress import advance

_TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".geoparquet"),
    *(".json", ".jsonl", ".ndjson", ".geojson", ".geojsonl", ".geojsons"),
}
_TEXT_SUFFIXES = {".txt", ".dat", ""}


@dataclass(frozen=True)
class FileGroup:
    """Files with the same columns, as one table whose column `FILE` says which file a row is from.

    Attributes:
        table: The rows of all the files. With one file, it has no column `FILE`.
        files: Their names.
        named: Whether the user named each of them, rather than a folder or archive of several.
    """

    table: Table
    files: tuple[str, ...]
    named: bool = True


def open_table(source: Any, wanted: Collection[str] = ()) -> Table:
    """The one table in `source`. Column names that are `wanted` help to find its header."""
    groups = open_groups(source, None, None, wanted, [])
    if len(groups) > 1:
        files = names.file_listing(group.files[0] for group in groups)
        raise InputError(f"the files {files} have different columns; give one table")
    return groups[0].table


def open_groups(
    source: Any,
    encoding: str | None,
    sheet: str | None,
    wanted: Collection[str],
    notes: list[str],
) -> list[FileGroup]:
    """The tables in a source or a list of sources, grouped by their columns and titles.

    Args:
        source: A data frame, or the path of a file, folder or archive; or a list of such.
        encoding: The encoding of text files, if the user gave it.
        sheet: The sheet, the layer, or the files in a folder or archive, if the user chose any.
        wanted: Column names that the user gave, which help to find the header.
        notes: Receives the names of files that were empty or not read.
    """
    sources = _listed(source)
    found: list[FileGroup] = []
    for number, each in enumerate(sources, 1):
        if isinstance(each, str | os.PathLike):
            found += _open_path(Path(each), encoding, sheet, wanted, notes, alone=len(sources) == 1)
        else:
            found.append(FileGroup(open_frame(each), (f"table {number}",)))
    filled = [group for group in found if not group.table.sample.is_empty()]
    if not filled:
        raise InputError(
            f"{found[0].files[0]} is empty: it has no rows, and needs a header and a row for each"
            " event"
        )
    if empty := [group.files[0] for group in found if group.table.sample.is_empty()]:
        notes.append(f"files with no rows: {names.file_listing(empty)}")
    alike: dict[Any, list[FileGroup]] = {}
    for group in filled:
        table = group.table
        form = frozenset(table.sample.schema.items()), str(table.crs), table.title
        alike.setdefault(form, []).append(group)
    return [_joined(same) if len(found) > 1 else same[0] for same in alike.values()]


def tables_in(folder: Path) -> list[Path]:
    """The files in `folder` that are named like tables, and so would be read with it."""
    return [path for path in folder.rglob("*") if path.suffix.lower() in _TABLE_SUFFIXES]


def _listed(source: Any) -> list[Any]:
    is_list = isinstance(source, list | tuple | set | Iterator)
    if not (sources := list(source) if is_list else [source]):
        raise InputError("the list of files is empty; check the pattern or folder that made it")
    paths = [Path(s).expanduser().resolve() for s in sources if isinstance(s, str | os.PathLike)]
    for path in paths:
        if paths.count(path) > 1:
            raise InputError(f"{path} is given twice, which would double its events; give it once")
    if len(paths) < len(sources):
        return sources
    # `events.*` names every part of a Shapefile, and each part would bring the whole of it.
    stems = {path.with_suffix("") for path in paths if path.suffix.lower() == ".shp"}
    return [
        each
        for each, path in zip(sources, paths, strict=True)
        if not any(path == Path(f"{stem}.shp.xml") for stem in stems)
        if path.suffix.lower() not in SHAPEFILE_PARTS[1:] or path.with_suffix("") not in stems
    ]


def _open_path(
    path: Path,
    encoding: str | None,
    sheet: str | None,
    wanted: Collection[str],
    notes: list[str],
    *,
    alone: bool,
) -> list[FileGroup]:
    with unpack(path) as files:
        picked = [file for file in files if sheet and _is_picked(file, sheet)]
        chosen = _tables_among(picked or files)
        if not files:
            raise InputError(f"{path} holds no file; check the path")
        if not chosen:
            held = names.file_listing(file.name for file in files)
            raise InputError(
                f"{path} holds no table of events, but {held}; name one with {option_name('sheet')}"
            )
        if sheet and not picked and len(chosen) > 1 and not any(map(_has_sheets, chosen)):
            raise InputError(
                f"{path} holds no file {sheet!r}; give {option_name('sheet')} one of "
                f"{names.file_listing(file.name for file in chosen)}, or a pattern such as '*.csv'"
            )
        unread = [f.name for f in files if f not in chosen and f.suffix in _TEXT_SUFFIXES]
        if unread and not picked:
            notes.append(f"not read, as not named like tables: {names.file_listing(unread)}")
        groups, short = [], path.name if alone else Path(*path.parts[-2:]).as_posix()
        for done, file in enumerate(chosen):
            advance("Reading events", done, len(chosen) * (len(chosen) > 1))
            own = len(chosen) == 1 and not path.is_dir()
            name = short if own else file.name if alone else f"{short}/{file.name}"
            with naming_files([] if alone and own else [name]):
                table = open_file(file, files, encoding, None if picked else sheet, wanted)
            groups.append(FileGroup(table, (name,), named=len(chosen) == 1 or bool(picked)))
        return groups


def _is_picked(file: Member, sheet: str) -> bool:
    pattern = "*" in sheet and fnmatch.fnmatch(f"/{file.name.lower()}", f"*/{sheet.lower()}")
    return pattern or file.is_called(sheet) or file.is_called(f"{sheet}.shp")


def _has_sheets(file: Member) -> bool:
    return file.suffix in (".xlsx", ".xls", ".ods", ".gpkg")


def _tables_among(files: list[Member]) -> list[Member]:
    """The files named or made like tables, and texts with their header; failing those, any text."""
    tables = [file for file in files if file.suffix in _TABLE_SUFFIXES or needs_gdal(file)]
    texts = [file for file in files if file.suffix in _TEXT_SUFFIXES]
    if not tables:
        return texts or files * (len(files) == 1)
    headers = {table.head.partition(b"\n")[0] for table in tables} if texts else set()
    alike = [text for text in texts if text.head.partition(b"\n")[0] in headers]
    return [file for file in files if file in tables or file in alike]


@contextmanager
def naming_files(files: Sequence[str]) -> Iterator[None]:
    """Put the names of `files`, if there are any, before an error in the block."""
    try:
        yield
    except InputError as error:
        if files and files[0] not in str(error):
            error.args = (f"in {names.file_listing(files)}: {error}",)
        raise


def _joined(same: Sequence[FileGroup]) -> FileGroup:
    """One group from several that have the same columns."""
    notes: list[str] = []
    alerts: list[str] = []

    def load(columns: Sequence[str], numeric: Collection[str]) -> pl.DataFrame:
        frames = []
        for number, group in enumerate(same):
            with naming_files(group.files):
                frame = group.table.load(columns, numeric)
            frames.append(frame.with_columns(pl.lit(number, pl.Int32).alias(FILE)))
            notes.extend(group.table.notes)
            alerts.extend(f"{group.files[0]}: {alert}" for alert in group.table.alerts)
        return pl.concat(frames, how="diagonal_relaxed", rechunk=True)

    sample = pl.concat([group.table.sample for group in same], how="diagonal")
    sample = sample.gather_every(max(1, len(sample) // SAMPLE_ROWS))
    table = replace(same[0].table, sample=sample, load=load, notes=notes, alerts=alerts)
    files = tuple(file for group in same for file in group.files)
    return FileGroup(table, files, all(group.named for group in same))
