"""Which columns of a table of events hold the time, the place, the count and the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.column_choice import missing_column, named_column
from motac_jax.reading.place.columns import place_columns
from motac_jax.reading.record.filters import Condition
from motac_jax.reading.record.repeats import id_candidates
from motac_jax.reading.record.report_dates import (
    Reported,
    check_apart,
    given_columns,
    named_for_reports,
)
from motac_jax.reading.table import GEOMETRY, Table
from motac_jax.reading.time.columns import time_columns
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing


@dataclass(frozen=True)
class ColumnOptions:
    """The options of `read_events` that bear on the choice of columns; `None` leaves one open.

    `projected` says whether the user's `crs` is a projection, so that x and y are not degrees.
    """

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
    reported: Reported

    @property
    def names(self) -> list[str]:
        """The names that a header must hold."""
        time = [self.time] if isinstance(self.time, str) else self.time or ()
        given = self.lon, self.lat, self.count, self.area, self.type, *time
        return [str(name) for name in given if name]


@dataclass(frozen=True)
class Roles:
    """The columns of one table that play each role; a list is empty if none does.

    Most roles are named for an option of `read_events`. `place` holds x and y, or one column of
    points twice, and `ids` the columns that may identify an incident where `unique` names none.
    """

    time: list[str]
    place: list[str]
    count: list[str]
    magnitude: list[str]
    unique: list[str]
    where: list[str]
    ids: list[str]
    area: list[str]
    type: list[str]
    reported: list[str]

    @classmethod
    def of(cls, table: Table, options: ColumnOptions) -> "Roles":
        """The columns that `options` name, and for the other roles those that suit."""
        reported = given_columns(table, options.reported)
        rest = table if options.time else table.without(reported)
        if not (time := time_columns(rest, options.time, options.date_order)):
            known = names.DATE | names.CLOCK
            raise missing_column(table, "column of dates", known, option_name("time"))
        check_apart(time, reported)
        if options.reported is None:
            reported = named_for_reports(table, time)
        area = [table.find(options.area, "area")] if options.area else []
        place = [] if area else _place(table, options)
        kind = [table.find(options.type, "type")] if options.type else []
        count = [table.find(options.count, "count")] if options.count else []
        mark = options.magnitude
        mark = named_column(table, names.MAGNITUDE) if mark is None else mark
        magnitude = [table.find(mark, "magnitude")] if mark else []
        unique = table.find_all(options.unique, "unique") if options.unique else []
        where = [condition.column_in(table) for condition in options.where]
        used = [*time, *place, *count, *magnitude, *area, *kind, *reported]
        ids = [] if unique else id_candidates(table.sample, used)
        return cls(time, place, count, magnitude, unique, where, ids, area, kind, reported)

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
        texts += [*self.area, *self.type, *self.reported]
        numbers = [name for name in (*self.place, *self.magnitude) if name not in texts]
        return table.load(list(dict.fromkeys(texts + numbers)), [] if decimal == "," else numbers)


def _place(table: Table, options: ColumnOptions) -> list[str]:
    if place := place_columns(table, options.lon, options.lat, projected=options.projected):
        return list(place)
    flags = f"{option_name('lon')} and {option_name('lat')}"
    or_area = f"or a column of areas' names with {option_name('area')}"
    if GEOMETRY in table.sample.columns and table.sample[GEOMETRY].count():
        raise InputError(
            "the geometry is of lines or areas, and an event needs one point; export their "
            f"centroids, or name columns with {flags}, {or_area}"
        )
    known = names.LON | names.LAT
    raise missing_column(table, "pair of coordinates", known, f"{flags}, {or_area}")
