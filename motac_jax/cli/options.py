"""The options that several commands share, in groups."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from motac_jax.support.choices import Neighbourhood, PathName, Precision, StabilityMode
from motac_jax.support.errors import InputError


def option(text: str, metavar: str | None = None, *flags: str, panel: str | None = None) -> Any:
    """A typer option."""
    return typer.Option(*flags, help=text, metavar=metavar, rich_help_panel=panel)


_events = functools.partial(option, panel="Reading events")
_table = functools.partial(option, panel="Reading a table of totals")
_cells = functools.partial(option, panel="Cells and steps")
_model = functools.partial(option, panel="The Hawkes model")
_fitting = functools.partial(option, panel="Fitting")
_totals = functools.partial(option, panel="Totals")

EventFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="EVENTS",
        help="A list of events or a table of totals: CSV, Excel, Parquet, JSON, GeoJSON, "
        "GeoPackage or Shapefile. Several files, a folder or a zip are one record.",
    ),
]
AsJson = Annotated[bool, option("Print one JSON object and nothing else.", None, "--json")]
Seed = Annotated[
    int, typer.Option(help="Fixes everything random.", metavar="N", min=0, max=2**31 - 1)
]
Paths = Annotated[int, option("Sampled paths, which give the intervals of sums.", "N")]
RoadCredit = Annotated[str, option("The credit shown with the roads on a map.", "TEXT")]
Covariates = Annotated[
    Path | None,
    _model("Covariates by time, cell or both; a column 'exposure' is the offset.", "FILE"),
]


@dataclass(frozen=True)
class Reading:
    """Keywords of `read_events`."""

    time: Annotated[str | None, _events("The time column, or its parts: DATE,TIME.", "COLUMN")] = (
        None
    )
    lon: Annotated[str | None, _events("The column of longitudes or eastings.", "COLUMN")] = None
    lat: Annotated[str | None, _events("The column of latitudes or northings.", "COLUMN")] = None
    point_order: Annotated[
        Literal["lonlat", "latlon"] | None, _events("The order within a column of points.")
    ] = None
    crs: Annotated[str | None, _events("Of projected coordinates, as EPSG:25833.", "CODE")] = None
    area: Annotated[
        str | None, _events("Names or codes of places, in place of coordinates.", "COLUMN")
    ] = None
    type: Annotated[
        str | None, _events("Types of event, to count apart; the rarest are pooled.", "COLUMN")
    ] = None
    count: Annotated[str | None, _events("The number of events in each row.", "COLUMN")] = None
    magnitude: Annotated[str | None, _events("A mark, such as magnitude.", "COLUMN")] = None
    reported: Annotated[
        str | None, _events("Dates of reports, to allow for late ones; or none.", "COLUMN")
    ] = None
    where: Annotated[
        list[str] | None,
        _events("Keep these rows: `type=theft`, `type!=fire*`, `'mag>=3'`; repeatable.", "TEST"),
    ] = None
    unique: Annotated[str | None, _events("Keep one row for each value of this.", "COLUMN")] = None
    start: Annotated[str | None, _events("The first day to keep.", "DATE")] = None
    end: Annotated[str | None, _events("The last day to keep.", "DATE")] = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, _events("For 01/02/2024.")] = None
    timezone: Annotated[str | None, _events("Convert times with an offset to this.", "ZONE")] = None
    decimal: Annotated[str | None, _events("The decimal mark: . or ,", "MARK")] = None
    encoding: Annotated[str | None, _events("The text encoding, as cp1252.", "NAME")] = None
    sheet: Annotated[str | None, _events("The sheet, layer, or files in a zip.", "NAME")] = None
    per: Annotated[str | None, _table("A row's period: 1d, 1w, 2w, 1mo, 1q, 1y.", "LENGTH")] = None
    dated: Annotated[
        Literal["start", "end"] | None, _table("Which end of its period dates a row.")
    ] = None
    weeks: Annotated[Literal["iso", "mmwr"] | None, _table("How weeks are numbered.")] = None
    year: Annotated[int | None, _table("Of the first week or month, if not stated.", "N")] = None
    cumulative: Annotated[bool | None, _table("The counts are running totals.")] = None
    missing: Annotated[
        Literal["zero", "unknown"] | None, _table("What blanks and missing rows are.")
    ] = None
    repeats: Annotated[
        Literal["sum", "last"] | None, _table("For rows of one place and period.")
    ] = None
    population: Annotated[str | None, _table("For the exposure and for rates.", "COLUMN")] = None


@dataclass(frozen=True)
class Gridding:
    """How space and time are cut up."""

    roads: Annotated[
        Path | None,
        _cells("OSM, GraphML or GIS lines. Without it, times are straight lines.", "FILE"),
    ] = None
    areas: Annotated[
        Path | None, _cells("Your own polygons as the cells, in place of a grid.", "FILE")
    ] = None
    area_id: Annotated[str | None, _cells("The column that names each of --areas.", "NAME")] = None
    neighbours: Annotated[
        Path | None, _cells("With no polygons: pairs of adjacent places, or their times.", "FILE")
    ] = None
    cell_size: Annotated[
        float | None, _cells("The side of a cell: 250, or more if the events need it.", "METRES")
    ] = None
    cell_degrees: Annotated[float | None, _cells("The side, in place of metres.", "DEGREES")] = None
    bbox: Annotated[str | None, _cells("The bounds of the grid, in degrees.", "W,S,E,N")] = None
    step: Annotated[
        str | None, _cells("6h, 1d, 1w, 1mo: a day, or what the events or totals need.", "LENGTH")
    ] = None
    steps_from: Annotated[
        str | None, _cells("When some shift or week begins, as 2024-01-07T06:00.", "TIME")
    ] = None
    holidays: Annotated[
        str | None, _cells("A country, as BR or US-IL, or a file that lists dates.", "CODE|FILE")
    ] = None
    complete: Annotated[
        bool,
        _cells("Take low last steps and silences as they are.", None, "--complete"),
    ] = False
    cutoff: Annotated[
        float | None,
        _cells(
            "The longest travel time between neighbours: 300, or more in larger cells or areas. "
            "With --neighbours, it is in that file's unit.",
            "SECONDS",
        ),
    ] = None
    speed: Annotated[
        float | None, _cells("On roads that state none, or in a straight line (30).", "KM/H")
    ] = None
    profile: Annotated[Literal["drive", "walk"], _cells("Who travels.")] = "drive"
    layer: Annotated[str | None, _cells("The layer of the roads file.", "NAME")] = None
    roads_crs: Annotated[str | None, _cells("Of the roads, if the file lacks it.", "CODE")] = None
    areas_layer: Annotated[str | None, _cells("The layer of the areas file.", "NAME")] = None
    areas_crs: Annotated[str | None, _cells("Of the areas, if the file lacks it.", "CODE")] = None
    snap: Annotated[
        float | None, _cells("Move an event at most this far to a cell (250).", "METRES")
    ] = None

    @property
    def files(self) -> tuple[Path | str | None, ...]:
        """The files that these options may name, none of which an output may replace."""
        return self.roads, self.areas, self.neighbours, self.holidays


@dataclass(frozen=True)
class Modelling:
    """Which Hawkes model."""

    drift: Annotated[bool, _model("Follow changing levels of the area and of its cells.")] = True
    shocks: Annotated[bool, _model("Allow for busy and quiet times that places share.")] = True
    momentum: Annotated[bool, _model("Try a learned correction for counts that speed up.")] = True
    family: Annotated[
        Literal["auto", "poisson", "negbin"] | None,
        _model("The count distribution. By default auto, or with --no-drift poisson."),
    ] = None
    per_cell_dispersion: Annotated[
        bool, _model("With negbin: a dispersion per cell.", None, "--per-cell-dispersion")
    ] = False
    kernel: Annotated[
        str, _model("exponential, speed-gated, neural, or your own as FILE.py:NAME.", "KIND")
    ] = "exponential"
    monotone: Annotated[bool, _model("A neural kernel that never rises.", None, "--monotone")] = (
        False
    )
    lags: Annotated[
        str, _model("geometric, power-law, free, or fixed weights as 0.7,0.3.", "KIND")
    ] = "geometric"
    n_lags: Annotated[int | None, _model("Past steps that count (14; power-law 730).", "STEPS")] = (
        None
    )
    calendar: Annotated[
        str | None,
        _model(
            "Of weekday,hour,weekday_hour,annual,length, or none. By default, what suits the data.",
            "TERMS",
        ),
    ] = None
    covariates: Covariates = None
    detection_probability: Annotated[
        float | None, _model("The chance that an event is recorded (1).", "0..1")
    ] = None
    false_positive_rate: Annotated[
        float | None, _model("False records per cell and step (0).", "RATE")
    ] = None
    values: Annotated[
        list[str] | None,
        _model("Give a parameter, as beta=0.02 (per second); repeatable.", "NAME=VALUE", "--set"),
    ] = None


@dataclass(frozen=True)
class Fitting:
    """Keywords of `fit`."""

    fixed: Annotated[list[str] | None, _fitting("Hold this parameter; repeatable.", "NAME")] = None
    free: Annotated[list[str] | None, _fitting("Fit this setting of the speed gate.", "NAME")] = (
        None
    )
    burn_in: Annotated[int, _fitting("First steps to use as history only.", "STEPS")] = 0
    shrink_mu: Annotated[bool, _fitting("Shrink the background, so no cell is at zero.")] = True
    mu_ridge: Annotated[float, _fitting("The weight of the L2 penalty on mu.", "WEIGHT")] = 0
    mu_laplacian: Annotated[float, _fitting("The weight that smooths mu over cells.", "WEIGHT")] = 0
    mu_neighbours: Annotated[Neighbourhood, _fitting("The cells that it smooths over.")] = "sides"
    stability_mode: Annotated[StabilityMode, _fitting("For a branching bound of 1 or more.")] = (
        "warn"
    )
    max_iterations: Annotated[int, _fitting("The most solver steps.", "N")] = 500
    path: Annotated[PathName, _fitting("How to compute the likelihood.")] = "auto"
    precision: Annotated[Precision, _fitting("Of the large products.")] = "float64"
    devices: Annotated[int | None, _fitting("Split the work over this many devices.", "N")] = None


@dataclass(frozen=True)
class Districting:
    """The polygons that sums are taken over."""

    districts: Annotated[
        Path | None, _totals("Polygons to sum over; each takes the cells centred in it.", "FILE")
    ] = None
    district_id: Annotated[str | None, _totals("The column that names each district.", "NAME")] = (
        None
    )
    districts_layer: Annotated[str | None, _totals("The layer of the districts file.", "NAME")] = (
        None
    )
    districts_crs: Annotated[
        str | None, _totals("Of the districts, if the file lacks it.", "CODE")
    ] = None

    def __post_init__(self) -> None:
        spare = [name for name, value in vars(self).items() if value is not None]
        if spare and self.districts is None:
            name = spare[0].replace("_", "-")
            raise InputError(f"--{name} describes polygons to sum over; give them with --districts")


def with_groups(command: Callable[..., Any]) -> Callable[..., Any]:
    """Show typer each field of a dataclass parameter as an option, and rebuild the dataclass."""
    groups: dict[str, type] = {}
    flat: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(
            parameter.annotation
        ):
            groups[parameter.name] = parameter.annotation
            flat += inspect.signature(parameter.annotation).parameters.values()
        else:
            flat.append(parameter)

    @functools.wraps(command)
    def grouped(**values: Any) -> Any:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        return command(**values)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    grouped.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    grouped.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return grouped
