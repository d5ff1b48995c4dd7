"""Events in space and time, with an account of the rows that were left out."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from motac_jax.data.reports import Reports
from motac_jax.data.totals import Totals
from motac_jax.substrate import earth
from motac_jax.support.errors import InputError
from motac_jax.support.labels import as_labels

Resolution = Literal["month", "day", "time"]


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """The usable rows of a table of events, in the table's order. See `read_events`.

    Attributes:
        time: `(n,)` `datetime64[us]` on the wall clock, with no time zone.
        lon: `(n,)` WGS 84 longitude in degrees, from -180 to 180; NaN if there is an `area`.
        lat: `(n,)` WGS 84 latitude in degrees.
        count: `(n,)` events in each row; `None` if each row is one event.
        magnitude: `(n,)` marks, NaN where unknown; `None` if the table has none.
        resolution: What the times tell: only the "month", only the "day", or the "time" of day.
        period: The `[start, end)` that the rows were limited to; a side is `None` if it was not.
        dropped: The number of input rows left out, by reason.
        notes: Which columns were read, and what was repaired or assumed, in words.
        date_order: "dmy", "mdy" or "ymd", if the dates were written in a form that needs one.
        area: `(n,)` names or codes of areas, as text, for a table that has them for places.
        type: `(n,)` types of event, as text; `None` if none was asked for.
        totals: For a table of totals, its period and which counts are unknown. Those are 0 in
            `count`. `None` for a list of events.
        reports: When the events were reported, if the table tells.
        with_lead_in: In an export that is cut by the date of the report, all events that have a
            report, with those from before the first report, which are otherwise `dropped`.
    """

    time: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    count: np.ndarray | None = None
    magnitude: np.ndarray | None = None
    resolution: Resolution = "time"
    period: tuple[np.datetime64 | None, np.datetime64 | None] = (None, None)
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    date_order: str | None = None
    area: np.ndarray | None = None
    type: np.ndarray | None = None
    totals: Totals | None = None
    reports: Reports | None = None
    with_lead_in: "Events | None" = None

    def __post_init__(self) -> None:
        types = {"time": "M8[us]", "lon": "f8", "lat": "f8", "count": "i8", "magnitude": "f8"}
        for name, dtype in (types | {"area": "O", "type": "O"}).items():
            if (column := getattr(self, name)) is None:
                continue
            column = np.asarray(column, dtype=dtype)
            object.__setattr__(self, name, column)
            if column.shape != (self.time.size,) or not column.size:
                raise InputError(
                    f"{name} must hold one value for each of one or more events, but has shape "
                    f"{column.shape} beside {self.time.size:,} times; use read_events on a table"
                )
            if dtype == "O":
                object.__setattr__(self, name, as_labels(column))

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        start, end = np.datetime_as_string([self.start, self.end], unit="D")
        box = ", ".join(f"{side:.4f}" for side in self.bbox)
        place = f"bbox ({box})" if self.area is None else "by area"
        dropped = f", {self.rows - len(self):,} rows dropped" if self.dropped else ""
        return f"Events({self.n_events:,} events, {start} to {end}, {place}{dropped})"

    def only(self, rows: np.ndarray) -> "Events":
        """The rows in the mask `rows`. The `reports` stay as they are."""

        def cut(record: Any) -> Any:
            columns = {k: v for k, v in vars(record).items() if isinstance(v, np.ndarray)}
            return replace(record, **{name: column[rows] for name, column in columns.items()})

        return replace(cut(self), totals=self.totals and cut(self.totals))

    @property
    def rows(self) -> int:
        """The rows of the input: those used and those dropped."""
        return len(self) + sum(self.dropped.values())

    @property
    def n_events(self) -> int:
        """The number of events, which is `len(self)` unless there is a count column."""
        return len(self) if self.count is None else int(self.count.sum())

    @cached_property
    def start(self) -> np.datetime64:
        """The time of the first event."""
        return self.time.view(np.int64).min().astype(self.time.dtype)

    @cached_property
    def end(self) -> np.datetime64:
        """The time of the last event."""
        return self.time.view(np.int64).max().astype(self.time.dtype)

    @cached_property
    def bbox(self) -> earth.Bbox:
        """West, south, east, north. West exceeds east if the box is across the 180th meridian.

        All are NaN for events that have an `area` in place of coordinates.
        """
        return earth.extent(self.lon, self.lat)
