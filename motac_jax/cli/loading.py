"""From the data options to events, a substrate and counts."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import motac_jax as mj
from motac_jax.cli.console import Output
from motac_jax.cli.nowcast import report_nowcast
from motac_jax.cli.options import Districting, Gridding, Reading
from motac_jax.data.holidays import REGION
from motac_jax.substrate.values import counted
from motac_jax.support.errors import InputError

_MOST_LISTED = 10


def numbers(text: str, flag: str, example: str) -> list[float]:
    """Numbers separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} cannot use {text!r}; write it like {example}") from None


def assignments(texts: Sequence[str] | None, flag: str, example: str) -> dict[str, list[float]]:
    """`NAME=NUMBER,NUMBER` options by name."""
    pairs = (text.rpartition("=") for text in texts or ())
    found = {name.strip(): numbers(values, flag, example) for name, _, values in pairs}
    if "" in found:
        raise InputError(f"{flag} needs a name; write it like {example}")
    return found


def given(options: Any) -> dict[str, Any]:
    """The options of a group that have a value."""
    return {name: value for name, value in asdict(options).items() if value is not None}


def input_files(paths: Sequence[Path]) -> list[Path]:
    """`paths` and the tables in those that are folders, none of which an output may replace."""
    if not (folders := [path for path in paths if path.is_dir()]):
        return list(paths)
    from motac_jax.reading.formats.sources import tables_in

    return [*paths, *(file for folder in folders for file in tables_in(folder))]


def scale_for(gridding: Gridding, events: "mj.Events | None" = None) -> "mj.Scale":
    """The cell size, step and cutoff that were given, and for the rest those that suit."""
    from motac_jax.data.scale import CITY_CELL_M

    on_roads = gridding.roads is not None and gridding.cell_size is None
    return mj.choose_scale(
        events,
        cell_size_m=CITY_CELL_M if on_roads else gridding.cell_size,
        cell_degrees=gridding.cell_degrees,
        bbox=_bbox(gridding),
        step=gridding.step,
        cutoff_s=gridding.cutoff,
    )


def scale_values(scale: "mj.Scale") -> dict[str, Any]:
    """The scale as JSON values."""
    return {name: value for name, value in asdict(scale).items() if name != "notes"}


def _bbox(gridding: Gridding) -> list[float] | None:
    return numbers(gridding.bbox, "--bbox", "-51.3,-30.1,-51.1,-30.0") if gridding.bbox else None


def axis_for(
    gridding: Gridding, step: str, time: str = "2024-01-01", date_order: str | None = None
) -> "mj.TimeAxis":
    """The steps and holidays of these options, from the step that holds `time`."""
    holidays: Any = gridding.holidays
    if holidays is not None and Path(holidays).expanduser().is_file():
        holidays = mj.read_holidays(holidays, date_order=date_order)
    elif holidays is not None and not REGION.fullmatch(holidays):
        raise InputError(
            f"--holidays is a country's code such as BR or US-IL, or a file of dates, and there "
            f"is no file {holidays!r}; check the path, or give the code"
        )
    return replace(mj.TimeAxis.containing(time, step, gridding.steps_from), holidays=holidays)


def check_cells_options(gridding: Gridding) -> None:
    """Refuse options for the cells that contradict one another, or describe no file."""
    flags = {name: "--" + name.replace("_", "-") for name in given(gridding)}
    if gridding.roads is None and (gridding.layer or gridding.roads_crs):
        hint = "; for the areas, use --areas-layer and --areas-crs" * bool(gridding.areas)
        raise InputError(
            f"--layer and --roads-crs describe a roads file; give one with --roads{hint}"
        )
    for name in flags.keys() & ("area_id", "areas_layer", "areas_crs"):
        if gridding.areas is None:
            raise InputError(f"{flags[name]} describes a file of areas; give one with --areas")
    if gridding.areas and gridding.neighbours:
        raise InputError("--areas give the travel times that --neighbours would; drop one")
    for name in flags.keys() & ("cell_size", "cell_degrees", "bbox"):
        if gridding.areas is not None:
            raise InputError(f"{flags[name]} is for a grid, and --areas are the cells; drop one")


def build_substrate(
    gridding: Gridding, scale: "mj.Scale", events: "mj.Events | None" = None
) -> "mj.Substrate":
    """The areas, or the cells of the roads, or with neither, the cells of these events."""
    if gridding.areas is not None:
        return mj.Substrate.from_areas(
            gridding.areas,
            gridding.area_id,
            gridding.roads,
            cutoff_s=gridding.cutoff,
            layer=gridding.areas_layer,
            crs=gridding.areas_crs,
            profile=gridding.profile,
            speed_kmh=gridding.speed,
            roads_layer=gridding.layer,
            roads_crs=gridding.roads_crs,
        )
    options: dict[str, Any] = scale.cells | {"bbox": _bbox(gridding)}
    if gridding.speed is not None:
        options["speed_kmh"] = gridding.speed
    if gridding.roads is None and events is not None:
        if gridding.profile == "walk":
            options.setdefault("speed_kmh", 5.0)
        return mj.Substrate.from_points(events.lon, events.lat, **options)
    options |= {"profile": gridding.profile, "layer": gridding.layer, "crs": gridding.roads_crs}
    return mj.Substrate.from_roads(gridding.roads, **options)


def _named_places(events: "mj.Events", gridding: Gridding) -> "mj.Substrate | None":
    """The places that the rows name, if they have no coordinates."""
    if events.area is None:
        if gridding.neighbours:
            raise InputError("--neighbours pairs named places; give their column with --area")
        return None
    for name in given(gridding).keys() & ("roads", "cell_size", "cell_degrees", "bbox", "speed"):
        raise InputError(
            f"--{name.replace('_', '-')} needs to know where the places are; give their shapes "
            "with --areas FILE --area-id NAME, or leave it out"
        )
    neighbours = gridding.neighbours and mj.read_neighbours(gridding.neighbours)
    return mj.Substrate.from_names(events.area, neighbours, cutoff_s=gridding.cutoff)


def load_counts(
    files: Sequence[Path],
    reading: Reading,
    gridding: Gridding,
    output: Output,
    test_start: Callable[["mj.Events", str, Any], Any] | None = None,
    events: "mj.Events | None" = None,
) -> tuple["mj.Events", "mj.Counts"]:
    """Read the events, build the cells and count the events in them; `output` gets the account.

    A caller that has read the `events` already gives them.

    A backtest gives `test_start`, which finds the first test time from the events and the steps.
    Types are then ranked by the earlier events alone. With no roads and no areas, the grid too is
    sized for and laid over those events, so that it tells nothing of the test period.
    """
    check_cells_options(gridding)
    scale = scale_for(gridding)
    # These come before the long wait for the events.
    holidays = axis_for(gridding, scale.step, date_order=reading.date_order).holidays
    areas = build_substrate(gridding, scale) if gridding.areas else None
    known = events = events or mj.read_events(files, **given(reading))
    areas = areas or _named_places(events, gridding)
    if areas:
        scale = mj.choose_scale(events, step=gridding.step, areas=areas)
    else:
        scale = scale_for(gridding, events)
    by_events = gridding.roads is None and areas is None
    split = None
    if test_start and (by_events or reading.type):
        split = test_start(events, scale.step, gridding.steps_from)
    if by_events and split is not None:
        known = _before(events, split)
        on_step = tuple(note for note in scale.notes if "--step" in note)
        scale = scale_for(replace(gridding, step=scale.step), known)
        scale = replace(scale, notes=(*scale.notes, *on_step))
    substrate = areas or build_substrate(gridding, scale, known)
    counts = mj.bin_events(
        events,
        substrate,
        scale.step,
        steps_from=gridding.steps_from,
        holidays=holidays,
        snap_m=gridding.snap,
        rank_types_before=split,
        complete=gridding.complete,
    )
    notes = (*counts.notes, *scale.notes)
    if known is not events:
        notes += (
            "The grid has only the cells with an event before the test period. Later rows that "
            f"fell outside it, and were not scored: {counts.dropped.get('outside the grid', 0):,}.",
        )
    counts = replace(counts, notes=notes)
    assert counts.axis
    output.values |= {"rows": events.rows, "events": counts.n_events}
    output.values |= scale_values(scale) | {"step": counts.axis.step}
    output.values |= {"cells": counts.n_cells, "steps": counts.n_steps}
    output.values |= {"start": str(counts.axis.dates(0)), "unobserved": _n_unobserved(counts)}
    output.say(
        f"{counted(counts.n_events, 'event')} from {counted(events.rows, 'row')}, in "
        f"{counted(counts.n_cells, 'area' if areas else 'cell')} and "
        f"{counted(counts.n_steps, 'step')} of {counts.axis.in_words(1)} from "
        f"{first_time(counts.axis)}"
    )
    if counts.types:
        list_events("type", {name: each.n_events for name, each in counts.types.items()}, output)
    output.account(counts.dropped, list(dict.fromkeys([*counts.notes, *substrate.notes])))
    if not test_start:
        report_nowcast(counts, output)
    return events, counts


def _n_unobserved(counts: "mj.Counts") -> int:
    """How many counts of a cell and step are not known."""
    from motac_jax.data.counts import seen_in

    seen = seen_in(counts)
    return int((~seen).sum()) * (counts.n_cells // len(seen))


def load_districts(options: Districting, substrate: "mj.Substrate") -> "mj.Districts | None":
    """The districts of these cells, if a file of them was given."""
    if options.districts is None:
        return None
    layer, crs = options.districts_layer, options.districts_crs
    return mj.read_districts(
        options.districts, substrate, options.district_id, layer=layer, crs=crs
    )


def first_time(axis: "mj.TimeAxis") -> str:
    """When step 0 begins: the date, and the time of day unless it is midnight."""
    return axis.start[:16].removesuffix("T00:00").replace("T", " ")


def list_events(kind: str, totals: dict[str, int], output: Output) -> None:
    """Report the events of each "type" or "area": all as JSON, and the commonest in words."""
    ranked = sorted(totals.items(), key=lambda item: -item[1])
    output.values[f"events_by_{kind}"] = dict(ranked)
    shown = ", ".join(f"{name} {n:,}" for name, n in ranked[:_MOST_LISTED])
    more = f" and {len(ranked) - _MOST_LISTED:,} more" * (len(ranked) > _MOST_LISTED)
    output.say(f"Events by {kind}: {shown}{more}")


def _before(events: "mj.Events", time: Any) -> "mj.Events":
    if not (rows := events.time < time).any():
        raise InputError(f"there is no event before the test period, from {time}; test on less")
    count = None if events.count is None else events.count[rows]
    return mj.Events(events.time[rows], events.lon[rows], events.lat[rows], count)
