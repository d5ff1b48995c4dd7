"""From the data options to events, a substrate and counts."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import motac_jax as mj
from motac_jax.cli.console import Output
from motac_jax.cli.options import Gridding, Reading
from motac_jax.data.time_axis import parse_step
from motac_jax.substrate.values import counted
from motac_jax.support.errors import InputError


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
    from motac_jax.reading.sources import tables_in

    return [*paths, *(file for path in paths if path.is_dir() for file in tables_in(path))]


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


def build_substrate(
    gridding: Gridding, scale: "mj.Scale", events: "mj.Events | None" = None
) -> "mj.Substrate":
    """The cells of the roads, or with none, the cells of these events."""
    options: dict[str, Any] = scale.cells | {"bbox": _bbox(gridding)}
    if gridding.speed is not None:
        options["speed_kmh"] = gridding.speed
    if gridding.roads is None and events is not None:
        if gridding.layer or gridding.roads_crs:
            raise InputError("--layer and --roads-crs describe a roads file; give one with --roads")
        if gridding.profile == "walk":
            options.setdefault("speed_kmh", 5.0)
        return mj.Substrate.from_points(events.lon, events.lat, **options)
    options |= {"profile": gridding.profile, "layer": gridding.layer, "crs": gridding.roads_crs}
    return mj.Substrate.from_roads(gridding.roads, **options)


def load_counts(
    files: Sequence[Path],
    reading: Reading,
    gridding: Gridding,
    output: Output,
    test_start: "Callable[[mj.Events, str], Any] | None" = None,
) -> "tuple[mj.Events, mj.Counts]":
    """Read, grid and bin, and account for every row.

    With no roads, the grid is sized for and laid over the events before
    `test_start(events, step)`.
    """
    parse_step(scale_for(gridding).step)  # before the long wait for the events
    known = events = mj.read_events(files, **given(reading))
    scale = scale_for(gridding, events)
    if test_start and gridding.roads is None:
        known = _before(events, test_start(events, scale.step))
        on_step = tuple(note for note in scale.notes if "--step" in note)
        scale = scale_for(replace(gridding, step=scale.step), known)
        scale = replace(scale, notes=(*scale.notes, *on_step))
    substrate = build_substrate(gridding, scale, known)
    counts = mj.bin_events(events, substrate, scale.step, snap_m=gridding.snap)
    counts = replace(counts, notes=(*counts.notes, *scale.notes))
    if known is not events:
        note = (
            "The grid has only the cells with an event before the test period. Later rows that "
            f"fell outside it, and were not scored: {counts.dropped.get('outside the grid', 0):,}."
        )
        counts = replace(counts, notes=(*counts.notes, note))
    assert counts.axis
    output.values |= {"rows": events.rows, "events": counts.n_events}
    output.values |= scale_values(scale) | {"step": counts.axis.step}
    output.values |= {"cells": counts.n_cells, "steps": counts.n_steps, "start": counts.axis.start}
    output.say(
        f"{counted(counts.n_events, 'event')} from {counted(events.rows, 'row')}, in "
        f"{counted(counts.n_cells, 'cell')} and {counted(counts.n_steps, 'step')} of "
        f"{counts.axis.in_words(1)} from {counts.axis.start[:10]}"
    )
    output.account(counts.dropped, list(dict.fromkeys([*counts.notes, *substrate.notes])))
    return events, counts


def _before(events: "mj.Events", time: Any) -> "mj.Events":
    if not (rows := events.time < time).any():
        raise InputError(f"there is no event before the test period, from {time}; test on less")
    count = None if events.count is None else events.count[rows]
    return mj.Events(events.time[rows], events.lon[rows], events.lat[rows], count)
