"""Which columns hold the time and the place. Names nominate, and values have to agree."""

import re
from collections.abc import Sequence

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.clocks import is_half_of_day, read_clock
from motac_jax.reading.numbers import as_text, to_numbers
from motac_jax.reading.points import to_degrees, to_points
from motac_jax.reading.table import GEOMETRY, Table
from motac_jax.reading.times import TimeReader, date_detail, is_year
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_NOT_PARTS = {"week", "semana", "semaine", "of", "birth", "fiscal", "model", "vehicle"}
_NOT_CLOCKS = {"zone", "response", "duration", "travel", "elapsed", "wait", "delay"}


def time_columns(table: Table, given: str | Sequence[str] | None = None) -> list[str]:
    """One column, a date and a clock, or year, month and so on; empty if there is none."""
    sample = table.sample
    if given is not None:
        if isinstance(given, str):
            given = [given] if given in sample.columns else given.split(",")
        chosen = [table.find(name, "time") for name in given]
        if not 1 <= len(chosen) <= (7 if chosen and is_year(sample[chosen[0]]) else 5):
            raise InputError(
                f"{option_name('time')} names one column, DATE,CLOCK, or YEAR,MONTH[,DAY[,HOUR"
                f"[,MINUTE[,SECOND]]]], not {names.listing(given)}"
            )
        return chosen
    named = {c: rank for c in sample.columns if (rank := _time_rank(c))}
    detail = {c: found for c in named if (found := date_detail(sample[c]))}
    parts = _parts(sample)
    if parts and all(named[c] == 1 or detail[c] < min(2, len(parts) - 1) for c in detail):
        return parts if len(parts) != 3 else parts + _clock(sample, named, parts[2], parts)
    if not detail:
        detail = {c: n for c in sample.columns if (n := date_detail(sample[c], numbers=False))}
    ranks = {c: (named.get(c, 0) > 1, n > 1, named.get(c, 0)) for c, n in detail.items()}
    if not ranks:
        return []
    best = max(ranks, key=lambda c: ranks[c])
    # Columns that agree on the dates are no rivals, and the one with a time of day is the better.
    others = [c for c in ranks if c != best and ranks[c][:2] == ranks[best][:2]]
    twins = [best, *(c for c in others if _same_days(sample[c], sample[best]))]
    _only(sample, {c: rank for c, rank in ranks.items() if c not in twins[1:]}, "time", "time")
    date = max(twins, key=lambda c: detail[c])
    return [date, *_clock(sample, named, date, list(detail))] if detail[date] == 2 else [date]


def _same_days(first: pl.Series, second: pl.Series) -> bool:
    """Whether one column only repeats the dates of another, perhaps in another form or zone."""
    for order in ("dmy", "mdy"):
        a, b = (TimeReader(order).read([column]).dt.date() for column in (first, second))
        apart = (a - b).dt.total_days().drop_nulls().abs()
        if len(apart) and (apart <= 1).all() and 2 * (apart == 0).sum() > len(apart):
            return True
    return False


def _time_rank(name: str) -> int:
    """0 for a name that says nothing of time; 1 for paperwork; more for likelier names."""
    words, known = set(names.words(name)), names.DATE | names.CLOCK
    joined = names.key(name)
    if joined in known | names.PARTS["month"]:
        return 3
    timely = words & (known - {"t", "day"}) or re.search("date|time|datum|zeit|yearmonth", joined)
    if not timely and not words & (names.PARTS["month"] | {"at", "on", "day", "week"}):
        return 0
    return 1 if words & names.PAPERWORK else 3 if words & names.OCCURRENCE else 2


def _part(sample: pl.DataFrame, part: str) -> str | None:
    """The column of a part of the date: named `year`, or else `crash_year` or `iyear`."""
    known, found = names.PARTS[part], {}
    for name in sample.columns:
        words, joined = set(names.words(name)), names.key(name)
        if words & (_NOT_PARTS | names.PAPERWORK) and joined not in known:
            continue
        if joined in known:
            found[name] = 2
        elif any(w in known or w[1:] in known for w in words if len(w) >= 3 and w != "min"):
            found[name] = 1
    if part == "year":
        found = {name: rank for name, rank in found.items() if is_year(sample[name])}
    elif part != "month":
        found = {c: rank for c, rank in found.items() if _mostly(to_numbers(sample[c], "."))}
    return _only(sample, found, part, "time")


def _parts(sample: pl.DataFrame) -> list[str]:
    parts: list[str] = []
    for part in ("year", "month", "day"):
        try:
            name = _part(sample, part)
        except InputError:
            return []  # several years or months: a whole date may settle it, or else the user
        if name is None:
            break
        parts.append(name)
    if len(parts) == 3 and len(sample) >= 50 and to_numbers(sample[parts[2]], ".").le(7).all():
        return parts[:2] if sample[parts[1]].n_unique() > 2 else parts  # days of the week
    return parts if len(parts) >= 2 else []


def _clock(sample: pl.DataFrame, named: dict[str, int], date: str, used: list[str]) -> list[str]:
    """The columns of the time of day that goes with `date`."""
    ranks = {}
    for name, rank in named.items():
        words = set(names.words(name))
        clocklike = words & names.CLOCK or re.search("time|zeit", names.key(name))
        if name in used or not clocklike or words & _NOT_CLOCKS:
            continue
        shared = words & set(names.words(date))
        # Bare numbers under a name such as time_precision are codes, and not times.
        plain = len(words - shared - names.OCCURRENCE - {"local", "of", "day"}) <= 1
        written = as_text(sample[name]).str.contains(":").any()
        timed = _mostly(read_clock(sample[name])[0])
        if (shared or rank > 1) and (plain or written) and timed:
            ranks[name] = len(shared), rank
    clock, hour = _only(sample, ranks, "time of day", "time"), _part(sample, "hour")
    if hour is None or hour in used or (clock and clock != hour):
        chosen = [clock]
    else:
        minute = _part(sample, "minute")
        chosen = [hour, minute, minute and _part(sample, "second")]
    halves = [name for name in sample.columns if chosen[0] and is_half_of_day(sample[name])]
    return [name for name in (*chosen, *halves[:1]) if name]


def place_columns(
    table: Table, lon: str | None = None, lat: str | None = None, *, projected: bool = False
) -> tuple[str, str] | None:
    """The columns of x and y, which are one and the same if it holds points."""
    sample = table.sample
    x, y = lon and table.find(lon, "lon"), lat and table.find(lat, "lat")
    if point := next((c for c in (x, y) if c and _mostly(to_points(sample[c])[0])), None):
        return point, point
    if x and x == y:
        raise InputError(f"column {x!r} does not hold points; give lon and lat a column each")
    if not (x or y) and GEOMETRY in sample.columns and _mostly(to_points(sample[GEOMETRY])[0]):
        return GEOMETRY, GEOMETRY
    searches = [(names.LON, names.LAT), (names.X, names.Y)][:: -1 if projected else 1]
    pairs = [
        (x or _coordinate(sample, east, "lon"), y or _coordinate(sample, north, "lat"))
        for east, north in searches[:1]
    ]
    if not all(pairs[0]):
        east, north = searches[1]
        pairs.append(
            (x or _coordinate(sample, east, "lon"), y or _coordinate(sample, north, "lat"))
        )
    pair = next(((a, b) for a, b in pairs if a and b and a != b), None)
    if x or y or (pair and (projected or len(pairs) == 1)):
        return pair
    # Points in degrees need no further option, where x and y in metres would.
    points = {c: 1 for c in sample.columns if _mostly(to_points(sample[c])[0])}
    point = None if pair and len(points) > 1 else _only(sample, points, "place", "lon")
    return (point, point) if point else pair


def _coordinate(sample: pl.DataFrame, known: frozenset[str], option: str) -> str | None:
    ranks = {}
    for name in sample.columns:
        joined, words = names.key(name), set(names.words(name))
        stems = [stem for stem in known if len(stem) >= 8]
        if joined in known:
            rank = 3
        elif "wgs84" in joined and any(joined.startswith(stem) for stem in known):
            rank = 2
        elif words & known or any(stem in joined for stem in stems):
            rank = 1 if words & names.PAPERWORK or words & {"error", "err"} else 2
        else:
            continue
        if to_degrees(sample[name], ".").count():
            ranks[name] = rank, "wgs84" in joined
    return _only(sample, ranks, {"lon": "longitude", "lat": "latitude"}[option], option)


def named_column(table: Table, known: frozenset[str]) -> str | None:
    """The first column that has one of the `known` names."""
    return next((name for name in table.sample.columns if names.key(name) in known), None)


def _mostly(values: pl.Series) -> bool:
    """Whether enough of a sample could be read; real columns are often half blank."""
    return 5 * values.count() > len(values)


def _only(sample: pl.DataFrame, ranks: dict, what: str, option: str) -> str | None:
    """The column of the highest rank. Rivals that hold other values are the user's to settle."""
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if not all(sample[name].equals(sample[best[0]]) for name in best):
        raise InputError(
            f"the {what} may be in any of {names.listing(best)}; "
            f"name the one to use with {option_name(option)}"
        )
    return best[0] if best else None


def missing(table: Table, what: str, known: frozenset[str], options: str) -> InputError:
    """The error for a column that was not found, though one may have a `known` name."""
    columns = table.sample.columns
    if sum(bool(re.fullmatch(r"-?\d+[.,]\d+", name)) for name in columns) >= 2:
        return InputError(f"the first row, {names.listing(columns)}, is not a header; add one")
    seen = ""
    if name := named_column(table, known):
        values = as_text(table.sample[name]).drop_nulls().head(2)
        seen = f" (column {name!r} holds {names.listing(values) or 'nothing'})"
    return InputError(
        f"found no {what} among the columns {names.listing(columns, 40)}{seen}; "
        f"name it with {options}"
    )
