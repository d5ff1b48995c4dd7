"""From the data options to events, a substrate and counts."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import motac_jax as mj
from motac_jax.cli.console import Output
from motac_jax.cli.options import Gridding, Reading
from motac_jax.data.time_axis import parse_step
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


def build_substrate(gridding: Gridding, points: tuple[Any, Any] | None = None) -> "mj.Substrate":
    """The cells of the roads, or with none, the cells of these longitudes and latitudes."""
    options: dict[str, Any] = {
        "cell_size_m": gridding.cell_size,
        "cell_degrees": gridding.cell_degrees,
        "bbox": gridding.bbox and numbers(gridding.bbox, "--bbox", "-51.3,-30.1,-51.1,-30.0"),
        "cutoff_s": gridding.cutoff,
    }
    if gridding.speed is not None:
        options["speed_kmh"] = gridding.speed
    if gridding.roads is None and points is not None:
        if gridding.layer or gridding.roads_crs:
            raise InputError("--layer and --roads-crs describe a roads file; give one with --roads")
        if gridding.profile == "walk":
            options.setdefault("speed_kmh", 5.0)
        return mj.Substrate.from_points(*points, **options)
    options |= {"profile": gridding.profile, "layer": gridding.layer, "crs": gridding.roads_crs}
    return mj.Substrate.from_roads(gridding.roads, **options)


def load_counts(
    file: Path,
    reading: Reading,
    gridding: Gridding,
    output: Output,
    test_start: "Callable[[mj.Events, str], Any] | None" = None,
) -> "mj.Counts":
    """Read, grid and bin, and account for every row.

    With no roads, the grid is laid over the events before `test_start(events, step)`.
    """
    parse_step(gridding.step)
    events, known = mj.read_events(file, **given(reading)), None
    if test_start and gridding.roads is None:
        known = events.time < test_start(events, gridding.step)
    points = (events.lon, events.lat) if known is None else (events.lon[known], events.lat[known])
    substrate = build_substrate(gridding, points)
    counts = mj.bin_events(events, substrate, gridding.step, snap_m=gridding.snap)
    if known is not None:
        note = (
            "The grid has only the cells with an event before the test period. Later rows that "
            f"fell outside it, and were not scored: {counts.dropped.get('outside the grid', 0):,}."
        )
        counts = replace(counts, notes=(*counts.notes, note))
    assert counts.axis
    output.values |= {"rows": events.rows, "events": counts.n_events, "step": counts.axis.step}
    output.values |= {"cells": counts.n_cells, "steps": counts.n_steps, "start": counts.axis.start}
    output.say(
        f"{counts.n_events:,} events from {events.rows:,} rows, in {counts.n_cells:,} cells and "
        f"{counts.n_steps:,} steps of {counts.axis.in_words(1)} from {counts.axis.start[:10]}"
    )
    output.account(counts.dropped, list(dict.fromkeys([*counts.notes, *substrate.notes])))
    return counts
