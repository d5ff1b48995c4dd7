"""The parts of a record: for each batch of files, the columns chosen and their values."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import PurePosixPath

import numpy as np
import polars as pl

from motac_jax.reading import column_choice, names
from motac_jax.reading.formats.sources import Batch, about
from motac_jax.reading.place.columns import place_columns
from motac_jax.reading.record.filters import Condition
from motac_jax.reading.record.repeats import id_candidates
from motac_jax.reading.table import FILE, GEOMETRY, Table
from motac_jax.reading.time.columns import time_columns
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

_EXCEL_ROW_LIMITS = (65_535, 1_048_575)


@dataclass(frozen=True)
class Request:
    """What the user said of the columns. See `read_events`."""

    time: str | Sequence[str] | None
    lon: str | None
    lat: str | None
    projected: bool
    count: str | None
    magnitude: str | None
    unique: str | Sequence[str] | None
    where: Sequence[Condition]
    date_order: str | None
    decimal: str | None
    area: str | None
    type: str | None

    @property
    def names(self) -> list[str]:
        """The names that a header must hold."""
        time = [self.time] if isinstance(self.time, str) else self.time or ()
        given = self.lon, self.lat, self.count, self.area, self.type, *time
        return [str(name) for name in given if name]


@dataclass(frozen=True)
class Roles:
    """The columns of one table that play each role; a list is empty if none does."""

    time: list[str]
    place: list[str]
    count: list[str]
    magnitude: list[str]
    unique: list[str]
    where: list[str]
    ids: list[str]
    area: list[str]
    type: list[str]

    @classmethod
    def of(cls, table: Table, asked: Request) -> "Roles":
        """The columns that were `asked` for, and for the other roles those that suit."""
        if not (time := time_columns(table, asked.time, asked.date_order)):
            known = names.DATE | names.CLOCK
            raise column_choice.missing(table, "column of dates", known, option_name("time"))
        area = [table.find(asked.area, "area")] if asked.area else []
        place = [] if area else _place(table, asked)
        kind = [table.find(asked.type, "type")] if asked.type else []
        count = [table.find(asked.count, "count")] if asked.count else []
        mark = asked.magnitude
        mark = column_choice.named_column(table, names.MAGNITUDE) if mark is None else mark
        magnitude = [table.find(mark, "magnitude")] if mark else []
        unique = table.find_all(asked.unique, "unique") if asked.unique else []
        where = [condition.column_in(table) for condition in asked.where]
        used = [*time, *place, *count, *magnitude, *area, *kind]
        ids = [] if unique else id_candidates(table.sample, used)
        return cls(time, place, count, magnitude, unique, where, ids, area, kind)

    def __str__(self) -> str:
        roles = "time", "place", "area", "type", "count", "magnitude"
        used = {role: getattr(self, role) for role in roles}
        return "; ".join(
            f"{role} from {listing(name.strip() for name in dict.fromkeys(chosen))}"
            for role, chosen in used.items()
            if chosen
        )

    def load(self, table: Table, decimal: str | None) -> pl.DataFrame:
        """All rows of these columns."""
        texts = [*self.time, *self.count, *self.unique, *self.where, *self.ids]
        texts += [*self.area, *self.type]
        numbers = [name for name in (*self.place, *self.magnitude) if name not in texts]
        return table.load(list(dict.fromkeys(texts + numbers)), [] if decimal == "," else numbers)


def _place(table: Table, asked: Request) -> list[str]:
    if place := place_columns(table, asked.lon, asked.lat, projected=asked.projected):
        return list(place)
    options = f"{option_name('lon')} and {option_name('lat')}"
    or_area = f"or a column of areas' names with {option_name('area')}"
    if GEOMETRY in table.sample.columns and table.sample[GEOMETRY].count():
        raise InputError(
            "the geometry is of lines or areas, and an event needs one point; export their "
            f"centroids, or name columns with {options}, {or_area}"
        )
    known = names.LON | names.LAT
    raise column_choice.missing(table, "pair of coordinates", known, f"{options}, {or_area}")


@dataclass(frozen=True)
class Part:
    """A batch, loaded.

    Attributes:
        batch: Its files and table.
        roles: The columns that were chosen.
        frame: Their values.
        rows: Where its rows are among those of the whole record.
        label: The files to name in an error; none if the record has no other part.
    """

    batch: Batch
    roles: Roles
    frame: pl.DataFrame
    rows: slice
    label: tuple[str, ...]

    def columns(self, role: str) -> list[pl.Series]:
        """The values of the columns that play one of the `roles`."""
        return [self.frame[name] for name in getattr(self.roles, role)]

    @property
    def file(self) -> np.ndarray:
        """The position in `batch.files` of each row's file."""
        if FILE in self.frame.columns:
            return self.frame[FILE].to_numpy()
        return np.zeros(len(self.frame), np.int32)

    @property
    def alerts(self) -> list[str]:
        """What is wrong with its files as wholes."""
        sizes = np.bincount(self.file) if FILE in self.frame.columns else [len(self.frame)]
        return self.batch.table.alerts + [
            f"{file} may be truncated, as it has {size:,} rows, the most that Excel holds"
            for file, size in zip(self.batch.files, sizes, strict=False)
            if size in _EXCEL_ROW_LIMITS
        ]


def load_parts(batches: Sequence[Batch], asked: Request, alerts: list[str]) -> list[Part]:
    """The batches that hold events. Other kinds of table in a folder or archive are passed over."""
    chosen: list[tuple[Batch, Roles]] = []
    refused: list[tuple[Batch, InputError]] = []
    for batch in batches:
        try:
            with about(batch.files * (len(batches) > 1)):
                chosen.append((batch, Roles.of(batch.table, asked)))
        except InputError as error:
            refused.append((batch, error))
    for batch, why in refused:
        if batch.named or not chosen or any(_likeness(batch, b) >= 0.5 for b, _ in chosen):
            raise why
        alerts.append(f"passed over, as no table of these events: {names.of_files(batch.files)}")
    parts: list[Part] = []
    for batch, roles in chosen:
        frame, start = roles.load(batch.table, asked.decimal), parts[-1].rows.stop if parts else 0
        label = batch.files * (len(chosen) > 1)
        parts.append(Part(batch, roles, frame, slice(start, start + len(frame)), label))
    return parts


def _likeness(first: Batch, second: Batch) -> float:
    """The share of their columns that both have."""
    a, b = (set(map(names.key, batch.table.sample.columns)) for batch in (first, second))
    return len(a & b) / len(a | b)


def check_one_kind(parts: Sequence[Part], time: np.ndarray) -> None:
    """Refuse a folder or archive that tells of one period twice.

    It may hold crashes and their casualties, or one table in two formats. Unlike tables that
    follow one another are one record whose layout changed.
    """
    for first, second in combinations((part for part in parts if not part.batch.named), 2):
        a, b = (pl.Series(time[part.rows]).drop_nulls() for part in (first, second))
        if not len(a) or not len(b):
            continue
        shared = max(x.is_between(y.min(), y.max()).sum() / len(x) for x, y in ((a, b), (b, a)))
        files = first.batch.files[0], second.batch.files[0]
        one_name = len({PurePosixPath(file).stem for file in files}) == 1
        if shared > 0.5 and (one_name or _likeness(first.batch, second.batch) < 0.8):
            raise InputError(
                f"{names.of_files(files)} are different tables of the same dates; give "
                f"{option_name('sheet')} the one to read, or a pattern like '*-street.csv'"
            )


def file_names(parts: list[Part]) -> list[str]:
    """The files of all the parts, in order."""
    return [file for part in parts for file in part.batch.files]


def whole_column(parts: list[Part], role: str, position: int = 0) -> pl.Series:
    """One of a role's columns, through all the parts; as text if their types differ."""
    pieces = [part.columns(role)[position] for part in parts]
    if len({piece.dtype for piece in pieces}) > 1:
        pieces = [_whole_as_integers(piece).cast(pl.String) for piece in pieces]
    return pl.concat(pieces)


def _whole_as_integers(column: pl.Series) -> pl.Series:
    """Excel has only floats, and its 7.0 must equal the 7 of a text file."""
    whole = column.dtype.is_float() and (column % 1 == 0).all()
    return column.cast(pl.Int64, strict=False) if whole else column


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The parts' arrays end to end, with no copy of a single one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
