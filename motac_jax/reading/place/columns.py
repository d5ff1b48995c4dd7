"""Which columns hold the place: a geometry, a pair of coordinates, or a column of points."""

from typing import NamedTuple

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.column_choice import ambiguous_column, enough_readable, top_ranked
from motac_jax.reading.place.points import to_degrees, to_points
from motac_jax.reading.table import GEOMETRY, Table
from motac_jax.support.errors import InputError

_SAME_PLACE_DEGREES = 0.002


class _Rank(NamedTuple):
    """What speaks for a column, the weightiest first."""

    possible: bool  # its values are in the expected unit
    varied: bool  # and are not all one, as those of the city's centre would be
    name: int
    wgs84: bool


def place_columns(
    table: Table, lon: str | None = None, lat: str | None = None, *, projected: bool = False
) -> tuple[str, str] | None:
    """The columns of x and y, which are one and the same if it holds points."""
    sample = table.sample
    x, y = lon and table.find(lon, "lon"), lat and table.find(lat, "lat")
    if point := next((c for c in (x, y) if c and _holds_points(sample[c])), None):
        return point, point
    if x and x == y:
        raise InputError(f"column {x!r} does not hold points; give lon and lat a column each")
    if not (x or y) and GEOMETRY in sample.columns and _holds_points(sample[GEOMETRY]):
        return GEOMETRY, GEOMETRY
    first, second = [(names.LON, names.LAT), (names.X, names.Y)][:: -1 if projected else 1]
    if pair := _pair(sample, first, x, y, projected):
        return pair
    pair = _pair(sample, second, x, y, projected)
    if x or y or (pair and projected):
        return pair
    # Points in degrees need no further option, where x and y in metres would.
    points = {c: to_points(sample[c]) for c in sample.columns if _holds_points(sample[c])}
    if not points or (pair and len(points) > 1):
        return pair
    best = top_ranked({name: _name_rank(name) for name in points})
    if not all(
        _agree(*both) for c in best for both in zip(points[c], points[best[0]], strict=True)
    ):
        raise ambiguous_column("place", points, "lon")
    return best[0], best[0]


def _holds_points(column: pl.Series) -> bool:
    return enough_readable(to_points(column)[0])


def _pair(
    sample: pl.DataFrame,
    known: tuple[frozenset[str], frozenset[str]],
    x: str | None,
    y: str | None,
    projected: bool,
) -> tuple[str, str] | None:
    x = x or _coordinate(sample, known[0], "lon", y, projected)
    y = y or _coordinate(sample, known[1], "lat", x, projected)
    return (x, y) if x and y and x != y else None


def _coordinate(
    sample: pl.DataFrame, known: frozenset[str], option: str, partner: str | None, projected: bool
) -> str | None:
    """The column of one coordinate. `pickup_lat` goes with the `partner` `pickup_lon`."""
    ranks, values = {}, {}
    for name in sample.columns:
        joined, words = names.key(name), set(names.words(name))
        wgs84 = "wgs84" in joined and any(joined.startswith(stem) for stem in known)
        if not (joined in known or wgs84 or words & known or _has_stem(joined, known)):
            continue
        if (found := to_degrees(sample[name], ".")).count() and name != partner:
            values[name] = found
            ranks[name] = _Rank(
                possible=enough_readable(found.set(((found.abs() <= 360) == projected), None)),
                varied=found.drop_nulls().n_unique() > 1,
                name=4 if joined in known else _name_rank(name),
                wgs84="wgs84" in joined,
            )
    # An error or a home address is no better for varying where the event's own place does not.
    sound = {name: rank for name, rank in ranks.items() if rank.name > 1} or ranks
    if partner:
        mates = {c: rank for c, rank in sound.items() if _qualifier(c) == _qualifier(partner)}
        sound = mates or sound
    best = top_ranked(sound)
    if not all(_agree(values[name], values[best[0]]) for name in best):
        raise ambiguous_column({"lon": "longitude", "lat": "latitude"}[option], ranks, option)
    return max(best, key=lambda name: values[name].count(), default=None)


def _has_stem(joined: str, known: frozenset[str]) -> bool:
    return any(stem in joined for stem in known if len(stem) >= 8)


def _name_rank(name: str) -> int:
    words = set(names.words(name))
    if words & (names.PAPERWORK | names.BACKGROUND | {"error", "err", "home", "residence"}):
        return 1
    return 3 if words & (names.OCCURRENCE - {"start", "begin", "from", "origin"}) else 2


def _qualifier(name: str) -> set[str]:
    """The words of a name besides the coordinate's."""
    return set(names.words(name)) - names.LON - names.LAT - names.X - names.Y


def _agree(first: pl.Series, second: pl.Series) -> bool:
    """Whether two columns give the same places, wherever both give one."""
    apart = (first - second).abs().drop_nulls()
    return len(apart) > 0 and (apart <= _SAME_PLACE_DEGREES).all()
