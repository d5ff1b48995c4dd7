"""From coordinate columns to WGS 84, repairing what is certain and dropping what is not."""

from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.ledger import Ledger
from motac_jax.reading import names
from motac_jax.reading.numbers import is_blank, to_numbers
from motac_jax.reading.place.points import has_unstated_order, to_degrees, to_points
from motac_jax.reading.table import GEOMETRY
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.gis import without_network

_SAMPLE = 20_000
_MARGIN_DEGREES = 0.5
_AREA_MARGIN_DEGREES = 5
_ANTARCTIC, _ARCTIC = -60, 72  # latitudes beyond which hardly anyone lives


def parse_crs(crs: Any) -> Any:
    """A `pyproj.CRS`, or `None` for longitude and latitude in WGS 84."""
    if crs is None:
        return None
    import pyproj

    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        parsed = None
    if parsed is None or not (parsed.is_projected or parsed.is_geographic):
        raise InputError(
            f"{crs!r} is not a known map coordinate system; give {option_name('crs')} "
            "a code such as EPSG:25833"
        )
    return None if parsed.equals("EPSG:4326", ignore_axis_order=True) else parsed


def read_places(
    east: pl.Series,
    north: pl.Series,
    crs: Any,
    decimal: str | None,
    point_order: str | None,
    ledger: Ledger,
) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude for every row; rows that have none are dropped in the `ledger`."""
    projected = crs is not None and crs.is_projected
    if east.name == north.name:
        columns = _read_points(east, point_order, projected, ledger)
    else:
        read = to_numbers if projected else to_degrees
        columns = read(east, decimal), read(north, decimal)
    x, y = (column.to_numpy() for column in columns)
    remedy = f"check {option_name('lon')} and {option_name('lat')}"
    if columns[0].has_nulls() or columns[1].has_nulls():
        blank = is_blank(east) | is_blank(north)
        ledger.drop(blank.to_numpy(), "blank coordinates", remedy=remedy)
        ledger.drop(np.isnan(x + y), "unreadable coordinates", remedy=remedy)
    ledger.drop((x == 0) & (y == 0), "zero coordinates", remedy=remedy)
    if not ledger.keep.any():  # in this section of the record
        return x, y
    if east.name == north.name:
        label = f"the coordinates in {east.name.strip()!r}"
        exchange = f"give their order with {option_name('point_order')}"
    else:
        label = f"columns {east.name!r} and {north.name!r}"
        exchange = f"exchange {option_name('lon')} and {option_name('lat')}"
    if not projected:
        x, y = _checked_degrees(x, y, label, ledger)
        if not point_order and _pole_unless_swapped(*_sample(ledger, x, y)) < 0:
            ledger.alert(f"{label} put the events in Antarctica; if they are swapped, {exchange}")
    if crs is not None:
        x, y = _unprojected(x, y, crs, label, ledger)
    if east.name == north.name != GEOMETRY:
        row = int(ledger.keep.argmax())
        ledger.notes.append(
            f"the point {east[row]!r:.80} is read as lon {x[row]:.9g}, lat {y[row]:.9g}; "
            f"{option_name('point_order')} sets the order"
        )
    return x, y


def _read_points(
    column: pl.Series, order: str | None, projected: bool, ledger: Ledger
) -> tuple[pl.Series, pl.Series]:
    """x and y of a column of points. An order that is not stated must give an inhabited place."""
    x, y = to_points(column, order)
    if order or projected or not has_unstated_order(column):
        return x, y
    polar = _pole_unless_swapped(*_sample(ledger, x.to_numpy(), y.to_numpy()))
    if polar < 0:
        ledger.alert(f"the usual order of {column.name!r} gives Antarctica, so it is reversed")
        return y, x
    row = int(x.is_not_null().to_numpy().argmax())
    # Under this name GIS programs put the longitude first, and portals the latitude.
    disputed = names.key(column.name) == "geometry" and "[" not in str(column[row])
    if polar or (disputed and x.count() and _ANTARCTIC < x[row] < _ARCTIC and abs(y[row]) <= 90):
        raise InputError(
            f"the point {column[row]!r:.80} in {column.name!r} may have its longitude or its "
            f"latitude first; give {option_name('point_order')} as lonlat or latlon"
        )
    return x, y


def _pole_unless_swapped(lon: np.ndarray, lat: np.ndarray) -> int:
    """Whether most points lie near a pole, and would not with their coordinates swapped.

    Gives -1 for Antarctica, 1 for the high Arctic, and 0 for neither.
    """
    known = np.isfinite(lon + lat) & (lat != 0)
    lon, lat = lon[known], lat[known]
    inhabited = (lon > _ANTARCTIC) & (lon < _ARCTIC) & (np.abs(lat) <= 90)
    south, north = (
        2 * np.sum(inhabited & polar) > len(lat) for polar in (lat < _ANTARCTIC, lat > _ARCTIC)
    )
    return int(north) - int(south)


def _sample(ledger: Ledger, *columns: np.ndarray) -> list[np.ndarray]:
    stride = max(1, int(np.count_nonzero(ledger.keep)) // _SAMPLE)
    rows = np.flatnonzero(ledger.keep)[::stride] if ledger.dropped else slice(None, None, stride)
    return [column[rows] for column in columns]


def _on_earth(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return (np.abs(lon) <= 360) & (lat >= -90) & (lat <= 90)


def _checked_degrees(
    lon: np.ndarray, lat: np.ndarray, label: str, ledger: Ledger
) -> tuple[np.ndarray, np.ndarray]:
    x, y = _sample(ledger, lon, lat)
    straight, swapped = _on_earth(x, y).mean(), _on_earth(y, x).mean()
    if straight < 0.75 and swapped > max(0.9, straight):
        ledger.alert(f"{label} were swapped back, since a latitude cannot be beyond 90°")
        lon, lat, x, y = lat, lon, y, x
    elif straight < 0.5:
        at = np.argmin(_on_earth(x, y))
        raise InputError(
            f"{label} hold values such as {x[at]:.10g}, {y[at]:.10g}, which are not degrees; name "
            f"their projection with {option_name('crs')}, such as EPSG:25833, or restore their "
            "decimal points"
        )
    sound = _on_earth(x, y)
    lon, lat = _repaired(lon, lat, x[sound], y[sound], ledger)
    ledger.drop(~_on_earth(lon, lat), "coordinates out of range")
    if (beyond := lon > 180).any():
        # Longitudes from 0 to 360 are never negative, and never beyond 180 just once by a slip.
        if (x < 0).mean() > 0.1 or (np.quantile(x[sound], 0.99, method="lower") < 90):
            ledger.drop(beyond, "coordinates out of range")
        lon = np.where(beyond, lon - 360, lon)
    if (beyond := lon < -180).any():
        # Records of Alaska run on westward past -180°. Anywhere else that is a slip.
        if np.quantile(x[sound], 0.01, method="higher") > -170:
            ledger.drop(beyond, "coordinates out of range")
        lon = np.where(beyond, lon + 360, lon)
    return lon, lat


def _repaired(
    lon: np.ndarray, lat: np.ndarray, x: np.ndarray, y: np.ndarray, ledger: Ledger
) -> tuple[np.ndarray, np.ndarray]:
    """Mend the rows far from the sample `x, y` that one slip, and only one, would explain."""
    low, high = np.quantile([x, y], [0.05, 0.95], axis=1, method="nearest")
    if len(x) <= 20:  # too few to trim by quantile
        low, high = np.sort([x, y])[:, [1, -2] if len(x) > 3 else [0, -1]].T
    margin = np.maximum(high - low, _MARGIN_DEGREES)
    low, high = low - margin, high + margin

    def near(values: np.ndarray, axis: int) -> np.ndarray:
        return (values >= low[axis]) & (values <= high[axis])

    rows = np.flatnonzero(ledger.keep & ~(near(lon, 0) & near(lat, 1)))
    if not len(rows):
        return lon, lat
    points = np.stack([lon[rows], lat[rows]])
    lost = np.zeros(len(rows), dtype=bool)
    for axis, values in enumerate(points):
        shifted = values / 10.0 ** np.arange(1, 17)[:, None]
        fits = near(shifted, axis)
        mend = (fits.sum(axis=0) == 1) & (np.abs(values) > 360) & (values % 1 == 0)
        mend &= ~np.isin(np.abs(values), 10.0 ** np.arange(3, 10) - 1)  # 9999 means "unknown"
        values[mend] = shifted[fits.argmax(axis=0), np.arange(len(rows))][mend]
        lost |= mend
    local = len(x) > 3 and margin.max() <= 2  # among scattered events any place may be true
    swapped = local & near(points[1], 0) & near(points[0], 1) & ~lost
    points[:, swapped] = points[::-1, swapped]
    lon, lat = lon.copy(), lat.copy()
    lon[rows], lat[rows] = points
    for mended, what in (
        (lost, "a lost decimal point"),
        (swapped, "longitude and latitude swapped"),
    ):
        ledger.remark(f"rows with {what}, repaired", rows[mended], alert=True)
    if local:
        ledger.drop(((lon == 0) & ~near(lon, 0)) | ((lat == 0) & ~near(lat, 1)), "zero coordinates")
    return lon, lat


@without_network()
def _unprojected(
    x: np.ndarray, y: np.ndarray, crs: Any, label: str, ledger: Ledger
) -> tuple[np.ndarray, np.ndarray]:
    import pyproj

    transform = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    some_x, some_y = _sample(ledger, x, y)
    if crs.is_projected and _on_earth(some_x, some_y).mean() > 0.9:
        raise InputError(
            f"{label} hold degrees, such as {some_x[0]:g}, {some_y[0]:g}, and not positions in "
            f"{crs.name}; leave out {option_name('crs')}, or name the projected columns"
        )
    area = crs.area_of_use
    if area and _share_within(area, *transform(some_x, some_y)) < 0.5:
        if _share_within(area, *transform(some_y, some_x)) > 0.5:
            raise InputError(
                f"{label} fall where {crs.name} is used only if they are swapped; give the easting "
                f"as {option_name('lon')} and the northing as {option_name('lat')}"
            )
        ledger.alert(f"most events are far from where {crs.name} is used; check the crs")
    ledger.notes.append(f"coordinates were converted from {crs.name}")
    lon, lat = transform(x, y)
    remedy = f"check {option_name('crs')}"
    ledger.drop(~_on_earth(lon, lat), "coordinates out of range", remedy=remedy)
    return lon, lat


def _share_within(area: Any, lon: np.ndarray, lat: np.ndarray) -> float:
    margin = _AREA_MARGIN_DEGREES
    width = area.east - area.west + 360 * (area.east < area.west)
    across = (np.nan_to_num(lon, posinf=0, neginf=0) - area.west + margin) % 360
    inside = (across <= width + 2 * margin) & (lat >= area.south - margin)
    return float((inside & (lat <= area.north + margin)).mean())
