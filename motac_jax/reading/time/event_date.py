"""Which of several columns of dates is the event's. An event comes before its own paperwork."""

from dataclasses import dataclass
from enum import IntEnum

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.column_choice import ambiguous_column
from motac_jax.reading.table import Table
from motac_jax.reading.time.timestamps import Detail, TimeReader
from motac_jax.support.choices import option_name

_CLOCK_WORDS = {"utc", "gmt", "local"}
_PERIOD_WORDS = {"week", "month", "quarter", "year", "period", "shift"}
_LONGEST_DELAY_DAYS = 366


class DateKind(IntEnum):
    """What a name says of its dates, from the least likely to be the event's to the most."""

    BACKGROUND = 0  # date_of_birth
    FOLLOW_UP = 1  # updated_on
    FILING = 2  # date_reported
    UNKNOWN = 3
    PLAIN = 4  # date
    EVENT = 5  # crash_date


def date_kind(name: str) -> DateKind:
    """The kind of date that the words of a column's name suggest."""
    if names.key(name) in names.DATE | names.CLOCK | names.PARTS["month"]:
        return DateKind.PLAIN
    words = set(names.words(name))
    for kind, known in (
        (DateKind.BACKGROUND, names.BACKGROUND),
        (DateKind.FOLLOW_UP, names.FOLLOW_UP),
        (DateKind.FILING, names.FILING),
        (DateKind.UNKNOWN, _PERIOD_WORDS),
        (DateKind.EVENT, names.OCCURRENCE),
    ):
        if words & known:
            return kind
    return DateKind.UNKNOWN


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A column of dates, with the times in a sample of its rows."""

    name: str
    kind: DateKind
    detail: Detail
    times: pl.Series

    def repeats(self, other: "_Candidate") -> bool:
        """Whether the two have the same dates, perhaps in another form or zone."""
        apart = (self.times.dt.date() - other.times.dt.date()).dt.total_days().drop_nulls().abs()
        return bool(len(apart) and (apart <= 1).all() and 2 * (apart == 0).sum() > len(apart))

    def precedes(self, other: "_Candidate") -> bool:
        """Whether `other` follows in nearly every row, as paperwork follows its event."""
        first, second = self.times, other.times
        if min(self.detail, other.detail) < Detail.TIME_OF_DAY:
            first, second = first.dt.date(), second.dt.date()
        delay = (second - first).dt.total_seconds().drop_nulls() / 86_400
        if 2 * first.count() < second.count() or (delay > 0).sum() <= 9 * (delay < 0).sum():
            return False
        if self.kind == DateKind.EVENT and names.key(other.name) in ("timestamp", "ts"):
            return True  # of the upload, however much later
        if self.kind == DateKind.FILING and other.kind < DateKind.PLAIN:
            return True
        words = set(names.words(self.name))
        in_two_zones = (words | set(names.words(other.name))) & _CLOCK_WORDS and self.repeats(other)
        # A date of birth, the start of the week and the start of the export all come first too.
        fixed = first.n_unique() == 1 < second.n_unique()
        if in_two_zones or fixed or words & _PERIOD_WORDS or self.kind == DateKind.BACKGROUND:
            return False
        return 2 * (delay <= _LONGEST_DELAY_DAYS).sum() > len(delay)

    def beats(self, other: "_Candidate") -> bool:
        """Whether this is the event's time rather than `other`, which has a name as likely."""
        if self.repeats(other):
            return not (other.detail >= self.detail and other.precedes(self))
        if set(names.words(other.name)) & _PERIOD_WORDS and other.kind == DateKind.UNKNOWN:
            return not set(names.words(self.name)) & _PERIOD_WORDS
        return self.precedes(other) and (self.kind, other.kind) != (DateKind.PLAIN, DateKind.EVENT)


def event_date(table: Table, detail: dict[str, Detail], date_order: str | None) -> str:
    """Which of the columns in `detail` dates the event; an error lists them if none stands out.

    Names decide first. Among equals, it is the column whose times come before the others'.
    """
    own = [name for name in detail if date_kind(name) >= DateKind.UNKNOWN] or list(detail)
    if max(detail[name] for name in own) > Detail.MONTH:
        kept = [name for name in detail if detail[name] > Detail.MONTH]
    else:
        kept = own
    if max(map(date_kind, kept)) >= DateKind.PLAIN:
        kept = [name for name in kept if date_kind(name) > DateKind.FOLLOW_UP]
    if len(kept) == 1:
        return kept[0]
    times = _read_alike(table.sample, kept, date_order)
    found = [_Candidate(name, date_kind(name), detail[name], times[name]) for name in kept]
    found.sort(key=lambda dates: (dates.detail, dates.kind), reverse=True)
    best = max(dates.kind for dates in found)
    least = max(
        kind for kind in DateKind if kind <= best and kind not in (DateKind.UNKNOWN, DateKind.EVENT)
    )
    likely = [dates for dates in found if dates.kind >= least]
    winner = next((a for a in likely if all(a is b or a.beats(b) for b in likely)), None)
    if winner is None or (
        winner.kind < DateKind.EVENT
        and any(b.precedes(winner) and not b.repeats(winner) for b in found if b not in likely)
    ):
        raise ambiguous_column("time", detail, "time")
    if any(winner.precedes(other) for other in likely):
        table.notes.append(
            f"{winner.name!r} comes before the other dates, so it is taken for the event's; "
            f"{option_name('time')} names another"
        )
    return winner.name


def _read_alike(sample: pl.DataFrame, columns: list[str], order: str | None) -> pl.DataFrame:
    """The times of `columns`, in the order that reads most of them and scatters them least."""

    def merit(times: pl.DataFrame) -> tuple[int, float]:
        days = pl.concat(times.get_columns()).dt.epoch("d")
        return days.count(), -float(days.std() or 0)  # type: ignore[arg-type]

    some = sample.select(columns).gather_every(max(1, len(sample) // 200))
    readings = [
        pl.DataFrame({name: TimeReader(each).read([some[name]]) for name in columns})
        for each in ([order] if order else ["dmy", "mdy"])
    ]
    return max(readings, key=merit)
