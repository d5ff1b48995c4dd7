"""How a table of totals is laid out: long, or with its places or periods across the top."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.column_choice import ambiguous_column, named_column
from motac_jax.reading.formats.sources import FileGroup, naming_files
from motac_jax.reading.numbers import clean_text, to_numbers
from motac_jax.reading.place.columns import place_columns
from motac_jax.reading.record.roles import ColumnOptions, Roles
from motac_jax.reading.table import GEOMETRY, MALFORMED, Table
from motac_jax.reading.time.dates import possible_dates
from motac_jax.reading.totals.dates import has_clock, period_columns
from motac_jax.reading.totals.labels import parse_label, split_range, unit_named
from motac_jax.reading.totals.values import holds_counts
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

# The columns that a wide table gains when it is made long. Headers are trimmed, so none is taken.
HEADING, VALUE = " the header", " the table"

_MEASURES = names.COUNT | names.POPULATION | names.keys("deaths rate incidence admissions number")
_LEAST_CLASHES = 5  # of time and place, that a list of events would have by chance


@dataclass(frozen=True)
class Layout:
    """The columns of a table of totals, once it is long.

    Attributes:
        time: Those of the period.
        area: That of the place; `None` if the table is of one place.
        count: That of the counts.
        across: In a wide table, those that become `HEADING` and `VALUE`.
    """

    time: list[str]
    area: str | None
    count: str
    across: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        roles = {"time": self.time, "area": filter(None, [self.area]), "count": [self.count]}
        told = {
            role: " and ".join(c.strip() if c[0] == " " else repr(c) for c in columns)
            for role, columns in roles.items()
        }
        return "totals: " + "; ".join(f"{role} from {text}" for role, text in told.items() if text)

    def long(self, table: Table) -> pl.DataFrame:
        """All of the table, with a row for each count."""
        frame = table.load([name for name in table.sample.columns if name != GEOMETRY], ())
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
    for group, error in errors:
        if group.named or not found:
            raise error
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
    sample, periods = table.sample, [] if options.count else _periods_across(table.sample)
    has_places = not options.area and _has_coordinates(table, options)
    if has_places and not periods:
        return None
    area = options.area and table.find(options.area, "area")
    count = options.count and table.find(options.count, "count")
    side = Table.of(sample.drop(name for name in (area, count) if name), crs=table.crs)
    time = period_columns(table if options.time else side, options.time, options.date_order)
    chosen = [c.column_in(table) for c in options.where]
    chosen += [table.find(options.type, "type")] if options.type else []
    if periods:
        years = [name for name in time if unit_named(name) == "year"]
        texts = _texts(sample.drop(*years, *periods))
        if not set(time) - {*years, *periods} and (texts or area or not _are_bare(periods)):
            area = area or _area(sample.drop(*years, *periods), chosen)
            return Layout([*years[:1] * _lack_years(periods), HEADING], area, VALUE, periods)
    if has_places or not time or has_clock(sample, time):
        return None
    rest = sample.drop(name for name in sample.columns if name in time or unit_named(name))
    if not (area or count) and (places := _places_across(sample, rest, time, chosen)):
        return Layout(time, HEADING, VALUE, places)
    area = area or _area(
        rest.drop([count] if count else [], strict=False), chosen, surely=not count
    )
    count = count or _count(sample, rest, time, area)
    return Layout(time, area or None, count) if count else None


def _has_coordinates(table: Table, options: ColumnOptions) -> bool:
    """Columns of counts for regions called East and North are none."""
    place = place_columns(table, projected=options.projected) or ()
    plain = names.LON | names.LAT | {"x", "y"}
    return any(
        names.key(name) in plain
        or not holds_counts(table.sample[name])
        or to_numbers(table.sample[name], ".").gt(50_000).all()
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
    """The columns of words."""
    return [
        name
        for name in sample.columns
        if not sample[name].dtype.is_temporal() and not holds_counts(sample[name])
        if 2 * to_numbers(sample[name], ".").count() < clean_text(sample[name]).count()
    ]


def _places_across(
    sample: pl.DataFrame, rest: pl.DataFrame, time: list[str], chosen: list[str]
) -> list[str]:
    """The columns of counts, if they are several, not named for measures, and rows are periods."""
    others = [name for name in rest.columns if name not in chosen and name != MALFORMED]
    places = [
        name for name in others if holds_counts(rest[name]) or not clean_text(rest[name]).count()
    ]
    places = [name for name in places if not name.startswith(("column ", "Unnamed: "))]
    measures = [name for name in places if set(names.words(name)) & (_MEASURES | names.PLACE)]
    keys = list(dict.fromkeys([*time, *chosen]))
    n_periods = sample.select(keys).n_unique()
    told_apart = sample.select(*keys, *(c for c in _texts(rest) if c not in keys)).n_unique()
    is_wide = n_periods == told_apart and 2 * n_periods >= len(sample)
    # Every place may share a word, as "cases_north" and "District 9" do.
    shared = set.intersection(*(set(names.words(name)) for name in measures or [""]))
    are_places = not measures or (len(measures) > 1 and shared & (_MEASURES | names.PLACE))
    return (
        places
        if len(places) > 1 and is_wide and (are_places or len(places) > 4 * len(measures))
        else []
    )


def _area(sample: pl.DataFrame, chosen: Sequence[str], *, surely: bool = False) -> str | None:
    """The column that is named for places or, unless it must be `surely` so, the one of words."""
    varied = [name for name in sample.columns if sample[name].n_unique() > 1]
    named = [name for name in varied if set(names.words(name)) & names.PLACE]
    found = named or [c for c in _texts(sample) if c in varied and c not in chosen and not surely]
    if found and sample.select(found).n_unique() > min(sample[name].n_unique() for name in found):
        raise ambiguous_column("place", found, "area")
    return found[0] if found else None


def _count(
    sample: pl.DataFrame, rest: pl.DataFrame, time: list[str], area: str | None
) -> str | None:
    """The column of counts that was not given, if the rows are too regular to be events."""
    numbers = [name for name in rest.columns if name != area and holds_counts(rest[name])]
    keys = [*time, area] if area else time
    numbers = [name for name in numbers if names.key(name) not in names.POPULATION]
    varied = [
        c for c in numbers if not area or sample.n_unique([area, c]) > sample[area].n_unique()
    ]
    rows = sample.group_by(keys).len(" rows")[" rows"]
    slots = sample.n_unique(time) * (sample[area].n_unique() if area else 1)
    regular = rows.unique_counts().top_k(1).item() >= 0.95 * len(rows)
    if not varied or not regular or len(sample) ** 2 / 2 / slots < _LEAST_CLASHES:
        return None
    likely = [name for name in varied if set(names.words(name)) & _MEASURES] or varied
    if len(likely) == 1 and likely[0] == named_column(Table.of(rest), names.COUNT):
        return likely[0]
    raise InputError(
        f"every {'area and ' * bool(area)}date has as many rows, so this looks like a table of "
        f"totals; name its counts, as in count={likely[0]!r} (--count {likely[0]})"
        f"{f', among {listing(likely)}' * (len(likely) > 1)}, or if each row is one event, give "
        f"{option_name('unique')} the columns that identify it"
    )
