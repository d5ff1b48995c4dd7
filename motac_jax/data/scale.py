"""The cell size, step and cutoff that suit a set of events."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.data.events import Events
from motac_jax.data.time_axis import TimeAxis
from motac_jax.substrate import earth
from motac_jax.substrate.grid import Grid
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

CITY_CELL_M, CITY_CUTOFF_S, CITY_STEP = 250.0, 300.0, "1d"
LEAST_PER_CELL = 5

_METRES = (500.0, 1e3, 2e3, 5e3, 1e4, 2e4, 5e4, 1e5, 2e5, 5e5)
_DEGREES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0)
_METRES_PER_DEGREE = np.radians(earth.MEAN_RADIUS_M)
_WIDEST_CITY_M = 100_000
_MOST_ACROSS = 200  # cells; with more, a map of a region shows specks
_FEWEST_TO_MAP = 100  # events; with fewer, five to a cell would leave next to no cells
_LEAST_STEPS = 50


@dataclass(frozen=True)
class Scale:
    """How to cut up space and time. See `choose_scale`.

    Attributes:
        cell_size_m: The side of a cell; `None` if it is set in degrees, or cells are areas.
        cell_degrees: The side of a cell in degrees; `None` unless it is set in degrees.
        step: The length of a step, for `bin_events`.
        cutoff_s: The longest travel time between neighbours.
        notes: What differs from a city's 250 m, one day and 300 s without being asked for, and why.
    """

    cell_size_m: float | None
    cell_degrees: float | None
    step: str
    cutoff_s: float
    notes: tuple[str, ...] = ()

    @property
    def cells(self) -> dict[str, Any]:
        """The keywords of `Substrate.from_points` and `Substrate.from_roads`."""
        side = "cell_size_m" if self.cell_degrees is None else "cell_degrees"
        return {side: getattr(self, side), "cutoff_s": self.cutoff_s}

    def __str__(self) -> str:
        side = _Side(self.cell_size_m, self.cell_degrees)
        cells = f"cells of {side}, " if side.length_m else ""
        return f"{cells}steps of {_in_words(self.step)} and a cutoff of {self.cutoff_s:,.0f} s"


@dataclass(frozen=True)
class _Side:
    """The side of a cell, in one unit or the other."""

    metres: float | None = None
    degrees: float | None = None

    @property
    def length_m(self) -> float:
        return float(self.metres or _METRES_PER_DEGREE * (self.degrees or 0))

    def lattice(self, lon: np.ndarray, lat: np.ndarray, bbox: Any) -> Grid:
        return Grid.covering(
            lon, lat, cell_size_m=self.metres, cell_degrees=self.degrees, bbox=bbox
        )

    def __str__(self) -> str:
        if self.metres is None:
            return f"{self.degrees:g}°"
        return f"{self.metres:g} m" if self.metres < 1000 else f"{self.metres / 1000:g} km"


def choose_scale(
    events: Events | None,
    *,
    cell_size_m: float | None = None,
    cell_degrees: float | None = None,
    bbox: Any = None,
    step: str | None = None,
    cutoff_s: float | None = None,
    areas: Substrate | None = None,
) -> Scale:
    """Fill in the options that are not given, as the command line does.

    Cells are 250 m if the events are within 100 km and the cells that hold any hold five on
    average, or there are fewer than 100 in all. Otherwise they take the smallest round size that
    holds five and, beyond 100 km, needs at most 200 to span the events. Such a region has weeks or
    months for steps if it has less than one event a day. Steps are never finer than the dates, and
    a table of totals has its own. The cutoff is 300 s, and 150 s more for each 250 m that the
    cells are larger.

    Args:
        events: From `read_events`. With `None`, cells and steps are a city's.
        cell_size_m: The side of a cell in metres. With roads, give it: they set the cells.
        cell_degrees: The side of a cell in degrees, in place of metres.
        bbox: West, south, east and north, in degrees. Only the events inside it count.
        step: The length of a step, such as "6h", "1d", "1w" or "1mo".
        cutoff_s: The longest travel time between neighbours, in seconds.
        areas: A substrate from `Substrate.from_areas` or `from_names`. It settles all but the step.
    """
    if not isinstance(events, Events | None):
        raise InputError(f"choose_scale takes Events, not {type(events).__name__}; use read_events")
    notes: list[str] = []
    side, is_region = _Side(CITY_CELL_M), False
    if areas is not None:
        if not (isinstance(areas, Substrate) and areas.names):
            raise InputError(
                "areas= takes a substrate of areas; make one with Substrate.from_areas"
            )
        if any(option is not None for option in (cell_size_m, cell_degrees, bbox, cutoff_s)):
            raise InputError("areas= settles the cells and the cutoff; give only step= beside it")
        side, cutoff_s = _Side(), areas.cutoff_s or 0.0
        is_region = not areas.areas or _width_m(*areas.areas.points.T) > _WIDEST_CITY_M
    elif cell_degrees is not None or cell_size_m is not None:
        origin = np.zeros(1)  # any lattice checks the size
        grid = _Side(cell_size_m, cell_degrees).lattice(origin, origin, None)
        side = _Side(grid.cell_size_m, grid.cell_degrees)
    elif events is not None and events.area is not None:
        raise InputError("events read by area have no coordinates to size cells by; give areas=")
    elif events is not None:
        side, is_region = _choose_side(events, bbox, notes)
    if step is None:
        step = CITY_STEP if events is None else _choose_step(events, is_region, notes)
    if cutoff_s is None:
        # A city's reaches ten cells. Five are enough where they are large, and cost a quarter.
        cutoff_s = float(np.round(CITY_CUTOFF_S * max(1, (1 + side.length_m / CITY_CELL_M) / 2)))
        if cutoff_s > CITY_CUTOFF_S:
            notes.append(
                f"the cutoff grew with the cells to {cutoff_s:,.0f} s, so that they have "
                "neighbours; cutoff_s= (--cutoff) sets another"
            )
    return Scale(side.metres, side.degrees, step, cutoff_s, tuple(notes))


def _choose_side(events: Events, bbox: Any, notes: list[str]) -> tuple[_Side, bool]:
    """The side of a cell, and whether the events span more than a city."""
    lon, lat, n_events = events.lon, events.lat, events.n_events
    if bbox is not None:
        box = _Side(degrees=1).lattice(lon, lat, bbox)
        if not (inside := box.keys_at(lon, lat) >= 0).any():
            return _Side(CITY_CELL_M), False  # laying the grid explains what is wrong
        lon, lat = lon[inside], lat[inside]
        n_events = len(lon) if events.count is None else int(events.count[inside].sum())
    width = _width_m(lon, lat)
    is_region = width > _WIDEST_CITY_M
    if not is_region and n_events < _FEWEST_TO_MAP:
        return _Side(CITY_CELL_M), False
    for side, grid in _lattices(lon, lat, bbox, width / _MOST_ACROSS if is_region else 0):
        n_cells = len(grid.keeping(grid.keys_at(lon, lat)).keys)
        if n_events >= LEAST_PER_CELL * n_cells or side.length_m >= width:
            break
    if side.metres != CITY_CELL_M:
        why = f"smaller ones would hold fewer than {LEAST_PER_CELL} events each"
        why = (
            f"the events span {width / 1000:,.0f} km, and {why} or be specks" if is_region else why
        )
        notes.append(
            f"cells of {side} were chosen, {n_cells:,} with {n_events / n_cells:,.1f} events each, "
            f"as {why}; cell_size_m= (--cell-size) or {option_name('cell_degrees')} sets another"
        )
    return side, is_region


def _width_m(lon: np.ndarray, lat: np.ndarray) -> float:
    """The longer side of the box round the events, less the farthest 1% on each side."""
    stride = max(1, len(lon) // 50_000)
    lon, lat = lon[::stride], lat[::stride]
    east = (lon - earth.extent(lon, lat)[0]) % 360
    low, high = np.quantile([east, lat], [0.01, 0.99], axis=1, method="nearest")
    return float(np.max((high - low) * earth.metres_per_degree(np.median(lat))))


def _lattices(
    lon: np.ndarray, lat: np.ndarray, bbox: Any, least_m: float
) -> Iterator[tuple[_Side, Grid]]:
    """Ever coarser lattices: in metres if their cells can stay square, and else in degrees."""
    sides = [_Side(metres) for metres in (CITY_CELL_M, *_METRES)]
    try:
        sides[0].lattice(lon, lat, bbox)
    except InputError:
        sides = [_Side(degrees=degrees) for degrees in _DEGREES]
    return ((side, side.lattice(lon, lat, bbox)) for side in sides if side.length_m >= least_m)


def _choose_step(events: Events, is_region: bool, notes: list[str]) -> str:
    days = (events.end - events.start) / np.timedelta64(1, "D") + 1
    daily = events.n_events / days
    if events.totals:
        return events.totals.per or CITY_STEP
    if events.resolution == "month":
        step, why = "1mo", "the dates tell only the month"
    elif events.resolution == "day" and _are_weekly(events.time):
        step, why = "1w", "the dates are whole weeks apart"
    elif is_region and daily < 1 and days >= 7 * _LEAST_STEPS:
        step = "1mo" if 7 * daily < 1 and days >= 31 * _LEAST_STEPS else "1w"
        why = f"the whole region has only {daily:.2g} events a day"
    else:
        return CITY_STEP
    notes.append(
        f"steps of {_in_words(step)} were chosen, as {why}; {option_name('step')} sets another"
    )
    return step


def _are_weekly(time: np.ndarray) -> bool:
    days = time.astype("M8[D]").view(np.int64)
    return bool((days % 7 == days[0] % 7).all() and len(np.unique(days)) >= 8)


def _in_words(step: str) -> str:
    return TimeAxis("1970-01-01", step).in_words(1)
