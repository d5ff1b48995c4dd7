"""Which of several columns of dates is the event's. An event comes before its own paperwork."""

from dataclasses import dataclass
from enum import IntEnum

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.column_choice import question
from motac_jax.reading.table import Table
from motac_jax.reading.time.timestamps import TimeReader
from motac_jax.support.choices import option_name

_CLOCK_WORDS = {"utc", "gmt", "local"}
_PERIOD_WORDS = {"week", "month", "quarter", "year", "period", "shift"}
_LONGEST_DELAY_DAYS = 366


class Role(IntEnum):
    """What a name says of its dates, from the least likely to be the event's to the most."""

    BACKGROUND = 0
    FOLLOW_UP = 1
    FILING = 2
    UNKNOWN = 3
    PLAIN = 4
    EVENT = 5


def role_of(name: str) -> Role:
    """The role that the words of a name give it."""
    if names.key(name) in names.DATE | names.CLOCK | names.PARTS["month"]:
        return Role.PLAIN
    words = set(names.words(name))
    for role, known in (
        (Role.BACKGROUND, names.BACKGROUND),
        (Role.FOLLOW_UP, names.FOLLOW_UP),
        (Role.FILING, names.FILING),
        (Role.UNKNOWN, _PERIOD_WORDS),
        (Role.EVENT, names.OCCURRENCE),
    ):
        if words & known:
            return role
    return Role.UNKNOWN


@dataclass(frozen=True, eq=False)
class _Dates:
    """A candidate, with its `date_detail` and the times in its sample."""

    name: str
    role: Role
    detail: int
    times: pl.Series

    def repeats(self, other: "_Dates") -> bool:
        """Whether the two have the same dates, perhaps in another form or zone."""
        apart = (self.times.dt.date() - other.times.dt.date()).dt.total_days().drop_nulls().abs()
        return bool(len(apart) and (apart <= 1).all() and 2 * (apart == 0).sum() > len(apart))

    def precedes(self, other: "_Dates") -> bool:
        """Whether `other` follows in nearly every row, as paperwork follows its event."""
        first, second = self.times, other.times
        if min(self.detail, other.detail) < 3:
            first, second = first.dt.date(), second.dt.date()
        delay = (second - first).dt.total_seconds().drop_nulls() / 86_400
        if 2 * first.count() < second.count() or (delay > 0).sum() <= 9 * (delay < 0).sum():
            return False
        if self.role == Role.EVENT and names.key(other.name) in ("timestamp", "ts"):
            return True  # of the upload, however much later
        if self.role == Role.FILING and other.role < Role.PLAIN:
            return True
        words = set(names.words(self.name))
        in_two_zones = (words | set(names.words(other.name))) & _CLOCK_WORDS and self.repeats(other)
        # A date of birth, the start of the week and the start of the export all come first too.
        fixed = first.n_unique() == 1 < second.n_unique()
        if in_two_zones or fixed or words & _PERIOD_WORDS or self.role == Role.BACKGROUND:
            return False
        return 2 * (delay <= _LONGEST_DELAY_DAYS).sum() > len(delay)

    def beats(self, other: "_Dates") -> bool:
        """Whether this is the event's time rather than `other`, which has a name as likely."""
        if self.repeats(other):
            return not (other.detail >= self.detail and other.precedes(self))
        if set(names.words(other.name)) & _PERIOD_WORDS and other.role == Role.UNKNOWN:
            return not set(names.words(self.name)) & _PERIOD_WORDS
        return self.precedes(other) and (self.role, other.role) != (Role.PLAIN, Role.EVENT)


def event_date(table: Table, detail: dict[str, int], date_order: str | None) -> str:
    """The event's among the columns of dates, given with their `date_detail`; or a question."""
    own = [name for name in detail if role_of(name) >= Role.UNKNOWN] or list(detail)
    if max(detail[name] for name in own) > 1:
        kept = [name for name in detail if detail[name] > 1]
    else:
        kept = own
    if max(map(role_of, kept)) >= Role.PLAIN:
        kept = [name for name in kept if role_of(name) > Role.FOLLOW_UP]
    if len(kept) == 1:
        return kept[0]
    times = _read_alike(table.sample, kept, date_order)
    found = [_Dates(name, role_of(name), detail[name], times[name]) for name in kept]
    found.sort(key=lambda dates: (dates.detail, dates.role), reverse=True)
    best = max(dates.role for dates in found)
    least = max(role for role in Role if role <= best and role not in (Role.UNKNOWN, Role.EVENT))
    likely = [dates for dates in found if dates.role >= least]
    winner = next((a for a in likely if all(a is b or a.beats(b) for b in likely)), None)
    if winner is None or (
        winner.role < Role.EVENT
        and any(b.precedes(winner) and not b.repeats(winner) for b in found if b not in likely)
    ):
        raise question("time", detail, "time")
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
