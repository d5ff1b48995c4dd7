"""How a table of totals is laid out: long, or with its places or periods across the top."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.column_choice import ambiguous_column, labels_in
from motac_jax.reading.formats.sources import FileGroup, naming_files
from motac_jax.reading.numbers import clean_text, to_numbers
from motac_jax.reading.place.columns import place_columns
from motac_jax.reading.record.filters import Condition
from motac_jax.reading.record.report_dates import check_apart, given_columns
from motac_jax.reading.record.roles import ColumnOptions, Roles
from motac_jax.reading.table import GEOMETRY, SAMPLE_ROWS, Table
from motac_jax.reading.time.dates import possible_dates
from motac_jax.reading.totals.dates import has_clock, period_columns
from motac_jax.reading.totals.labels import parse_label, split_range, unit_named
from motac_jax.reading.totals.values import holds_counts, is_suppressed
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

# The columns that a wide table gains when it is made long. Headers are trimmed, so none is taken.
HEADING, VALUE = " the header", " the table"
ACROSS = "area"

_MEASURES = names.COUNT | names.POPULATION | names.keys("deaths rate incidence admissions number")
_MERGED = 0.4  # the share of blanks that shows a column of merged cells
_UNNAMED = "column ", "Unnamed: "
_NOT_PLACES = _MEASURES | names.PLACE
_MOST_IN_A_PLACE = 50_000  # in every period; such numbers are likelier to be coordinates
_LEAST_CLASHES = 5  # of time and place, that a list of events would have by chance


@dataclass(frozen=True)
class Layout:
    """The columns of a table of totals, once it is long.

    Attributes:
        time: Those of the period.
        area: That of the place; `None` if the table is of one place.
        count: That of the counts.
        across: In a wide table, those that become `HEADING` and `VALUE`.
        reported: That of the dates of reports or versions, if one was given.
    """

    time: list[str]
    area: str | None
    count: str
    across: list[str] = field(default_factory=list)
    reported: str | None = None

    def __str__(self) -> str:
        roles = {"time": self.time, "area": filter(None, [self.area]), "count": [self.count]}
        told = {
            role: " and ".join(c.strip() if c[0] == " " else repr(c) for c in columns)
            for role, columns in roles.items()
        }
        return "totals: " + "; ".join(f"{role} from {text}" for role, text in told.items() if text)

    @property
    def columns(self) -> dict[str, str]:
        """The options `area` and `count` that would name the table's own columns."""
        roles = {"area": self.area, "count": self.count}
        return {role: name for role, name in roles.items() if name and name not in (HEADING, VALUE)}

    def long(self, table: Table) -> pl.DataFrame:
        """All of the table, with a row for each count."""
        frame = table.load([name for name in table.sample.columns if name != GEOMETRY], ())
        for name in (name for name in frame.columns if name in (*self.time, self.area)):
            if (blank := labels_in(frame[name]) == "").mean() > _MERGED and not blank[0]:
                frame = frame.with_columns(pl.when(pl.Series(~blank)).then(name).forward_fill())
                table.notes.append(f"blanks in {name!r} repeat the cell above, as merged cells do")
        if not self.across:
            return frame
        frame = frame.with_columns(frame[name].cast(pl.String) for name in self.across)
        rest = [name for name in frame.columns if name not in self.across]
        long = frame.unpivot(self.across, index=rest, variable_name=HEADING, value_name=VALUE)
        return long.with_columns(pl.col(HEADING).str.replace(r" \(\d+\)$", ""))


def tables_of_totals(
    groups: Sequence[FileGroup], options: ColumnOptions, alerts: list[str]
) -> list[tuple[FileGroup, Layout]]:
    """The tables of totals in a record, with their layouts; none if it has a list of events.

    Other kinds of table in a folder or archive are passed over, and named in `alerts`.
    """
    found, errors, others = [], [], []
    for group in groups:
        try:
            with naming_files(group.files * (len(groups) > 1)):
                if layout := layout_of(group.table, options):
                    found.append((group, layout))
                    continue
        except InputError as error:
            errors.append((group, error))
        others.append(group)
    unsure = [group.files for group, _ in errors]
    if len(groups) > 1 and any(
        _lists_events(g.table, options) for g in others if g.files not in unsure
    ):
        return []
    for group, why in errors:
        if group.named or not found:
            raise why
    for group in others if found else ():
        if group.named:
            raise InputError(
                f"{group.files[0]} is no table of totals like the others; leave it out"
            )
        alerts.append(f"passed over, as no table of totals: {names.file_listing(group.files)}")
    return found


def _lists_events(table: Table, options: ColumnOptions) -> bool:
    try:
        return bool(Roles.of(table, options))
    except InputError:
        return False


def layout_of(table: Table, options: ColumnOptions) -> Layout | None:
    """The layout of a table of totals; `None` for a list of events.

    Raises:
        InputError: If it is a table of totals whose places or counts need to be named.
    """
    if options.lon or options.lat or options.unique or options.magnitude:
        return None
    reported = given_columns(table, options.reported)[:1]
    check_apart(table.find_all(options.time, "time") if options.time and reported else [], reported)
    chosen = [column_tested(condition, table) for condition in options.where]
    layout = _layout(table.without(reported), options, chosen, reported)
    return layout and replace(layout, reported=next(iter(reported), None))


def _layout(
    table: Table, options: ColumnOptions, chosen: list[str], reported: list[str]
) -> Layout | None:
    sample, periods = table.sample, [] if options.count else _periods_across(table.sample)
    has_places = not options.area and _has_coordinates(table, options)
    if has_places and not periods:
        return None
    area = table.find(options.area, "area") if options.area else None
    count = table.find(options.count, "count") if options.count else None
    side = Table.of(sample.drop(name for name in (area, count) if name), crs=table.crs)
    time = period_columns(table if options.time else side, options.time, options.date_order)
    chosen += [table.find(options.type, "type")] if options.type else []
    if periods:
        years = [name for name in time if unit_named(name) == "year"]
        rest = sample.drop(*years, *periods)
        if not set(time) - {*years, *periods} and (area or _texts(rest) or not _are_bare(periods)):
            time = [*years[:1], HEADING] if _lack_years(periods) else [HEADING]
            return Layout(time, area or _area(rest, chosen), VALUE, periods)
    if has_places or not time or has_clock(sample, time):
        return None
    # A short name such as SE may be a place's.
    of_time = [*time, *(name for name in sample.columns if len(name) > 2 and unit_named(name))]
    rest_names = [name for name in sample.columns if name not in (*of_time, count, GEOMETRY)]
    if not area:  # a sample of every so many rows may be of one place alone
        whole = table.load([*time, *reported, *rest_names], ())
        if not count and (places := _places_across(whole, [*time, *reported], rest_names, chosen)):
            return Layout(time, HEADING, VALUE, places)
        area = _area(whole.select(rest_names), chosen, surely=not count)
    count = count or _count(table, [*time, *reported], area, [x for x in rest_names if x != area])
    return Layout(time, area, count) if count else None


def column_tested(condition: Condition, table: Table) -> str:
    """The column of a condition. The places across the top of a table are called `area`."""
    is_heading = condition.column == ACROSS and ACROSS not in map(names.key, table.sample.columns)
    return HEADING if is_heading else condition.column_in(table)


def _has_coordinates(table: Table, options: ColumnOptions) -> bool:
    """Columns of counts for regions called East and North are none."""
    place = place_columns(table, projected=options.projected) or ()
    plain = names.LON | names.LAT | {"x", "y"}
    return any(
        names.key(name) in plain
        or not holds_counts(table.sample[name])
        or _are_metres(table.sample[name])
        for name in place
    )


def _periods_across(sample: pl.DataFrame) -> list[str]:
    """The columns that are named for periods, if there are several and they hold counts."""
    found = [
        name
        for name in sample.columns
        if parse_label(name) or split_range(name) or possible_dates(name.removesuffix(" 00:00:00"))
    ]
    enough = len(found) >= 3 or 1 < len(found) == sample.width - 1
    return found if enough and holds_counts(pl.concat(clean_text(sample[c]) for c in found)) else []


def _are_bare(periods: Sequence[str]) -> bool:
    """Whether the names are only numbers, and so may be the codes of places."""
    return all(name.isdigit() for name in periods)


def _lack_years(periods: Sequence[str]) -> bool:
    return all((label := parse_label(name)) and not label.year for name in periods)


def _texts(sample: pl.DataFrame) -> list[str]:
    """The columns of words or dates."""
    return [
        name
        for name in sample.columns
        if not holds_counts(sample[name]) and not is_suppressed(sample[name]).all()
        if 2 * to_numbers(sample[name], ".").count() < clean_text(sample[name]).count()
    ]


def _places_across(
    whole: pl.DataFrame, time: list[str], rest: list[str], chosen: list[str]
) -> list[str]:
    """The columns of counts, if they are several, not named for measures, and rows are periods."""
    keys = list(dict.fromkeys(name for name in (*time, *chosen) if name != HEADING))
    sample = whole.drop(keys).gather_every(max(1, len(whole) // SAMPLE_ROWS))
    texts, n_periods = _texts(sample), whole.n_unique(keys)
    if n_periods < max(whole.n_unique([*keys, *texts]), len(whole) / 2):
        return []
    places = [
        name for name in rest if name not in (*keys, *texts) and not name.startswith(_UNNAMED)
    ]
    places = [name for name in places if not _numbers_rows(whole[name])]
    if len(places) < 2 or not holds_counts(pl.concat(clean_text(sample[name]) for name in places)):
        return []
    if len(places) == 2 and (n_periods < 2 or _are_metres(sample[places[0]])):
        return []  # they may be coordinates
    measures = [words for name in places if (words := set(names.words(name)) & _NOT_PLACES)]
    share_a_word = len(measures) > 1 and set.intersection(*measures)  # as "District 9" does
    return places if share_a_word or len(places) > 4 * len(measures) else []


def _numbers_rows(column: pl.Series) -> bool:
    steps = to_numbers(column.head(SAMPLE_ROWS), ".").diff().drop_nulls()
    return len(steps) > 4 and bool((steps == 1).all())


def _are_metres(column: pl.Series) -> bool:
    return bool(to_numbers(column, ".").gt(_MOST_IN_A_PLACE).all())


def _area(sample: pl.DataFrame, chosen: Sequence[str], *, surely: bool = False) -> str | None:
    """The column that is named for places or, unless it must be `surely` so, the one of words."""
    varied = [name for name in sample.columns if sample[name].n_unique() > 1]
    named = [name for name in sample.columns if set(names.words(name)) & names.PLACE]
    words = _texts(sample.select(varied).gather_every(max(1, len(sample) // SAMPLE_ROWS)))
    found = [name for name in named if name in varied]
    found = found or [name for name in words if name not in chosen and not surely]
    found = found or [name for name in named[-1:] if not words and clean_text(sample[name]).count()]
    if found and sample.select(found).n_unique() > min(sample[name].n_unique() for name in found):
        raise ambiguous_column("place", found, "area")
    return found[0] if found else None


def _count(table: Table, time: list[str], area: str | None, rest: list[str]) -> str | None:
    """The column of counts that was not given, if the rows are too regular to be events."""
    sample, places = table.sample, [area] if area else []
    numbers = [
        name
        for name in rest
        if holds_counts(sample[name]) and names.key(name) not in names.POPULATION
        if not area or sample.n_unique([area, name]) > sample[area].n_unique()
    ]
    if not numbers or not _is_regular(table.load([*time, *places], ()), [time, places]):
        return None
    likely = [name for name in numbers if set(names.words(name)) & _MEASURES] or numbers
    if len(likely) == 1 and names.key(likely[0]) in names.COUNT:
        return likely[0]
    raise InputError(
        f"every {'area and ' * bool(area)}date has as many rows, so this looks like a table of "
        f"totals; name its counts, as in count={likely[0]!r} (--count {likely[0]})"
        f"{f', among {listing(likely)}' * (len(likely) > 1)}, or if each row is one event, give "
        f"{option_name('unique')} the columns that identify it"
    )


def _is_regular(frame: pl.DataFrame, keys: list[list[str]]) -> bool:
    """Whether each time and place has as many rows, where events would differ by chance."""

    def sizes(columns: list[str]) -> np.ndarray:
        return frame.group_by(columns).len(" rows")[" rows"].to_numpy().astype(np.int64)

    n, rows = len(frame), sizes([name for own in keys for name in own])
    clashes = n**2 / 2 * np.prod([((sizes(own) / n) ** 2).sum() for own in keys if own])
    irregular = len(rows) - np.bincount(rows).max()
    return bool(clashes >= _LEAST_CLASHES and irregular <= min(clashes, len(rows)) / 20)
