"""What `motac-jax forecast` prints, and puts in its JSON."""

import math
import warnings
from typing import Any

import motac_jax as mj
from motac_jax.cli.console import Output

_BUSIEST = 5


def summarise(ahead: "mj.Forecast", past: "mj.Counts", output: Output) -> None:
    """Add the total with its interval, each type's, and the places that expect most."""
    from motac_jax.data.population import RATE_SUFFIX, RATE_WORDS, per_people
    from motac_jax.report.unrecorded import unrecorded
    from motac_jax.substrate.names import place_names
    from motac_jax.substrate.substrate import has_only_names, noun_of

    for caution in unrecorded(past):
        warnings.warn(caution, mj.DataWarning, stacklevel=2)
    (label, values), noun = _per_cell(ahead), noun_of(past.substrate)
    total = None if ahead.mean is None else float(values.sum())
    start = str(past.axis.dates(past.n_steps)) if past.axis else _first_step(past)
    output.values |= {"cells": past.n_cells, "horizon": ahead.shape[1], "start": start}
    output.values |= {"expected_events": total, "interval_90": (interval := _interval(ahead))}
    expected = "" if total is None else f": {total:,.1f} events expected"
    spread = f" (90% interval {_between(interval)})" if interval else ""
    output.say(f"Forecast for {span_in_words(ahead, past)}{expected}{spread}.")
    people = None if total is None else past.population
    if people is not None:
        _summarise_rate(values.sum(), interval, people.sum(), output)
    if total is not None and ahead.types:
        totals = {name: float(_per_cell(ahead.types[name])[1].sum()) for name in past.types}
        intervals = {name: _interval(ahead.types[name]) for name in past.types}
        output.values |= {"expected_by_type": totals, "interval_90_by_type": intervals}
        output.table(
            ("type", label.lower(), "90% interval"),
            ((name, f"{n:,.1f}", _between(intervals[name])) for name, n in totals.items()),
        )
    names, cells = place_names(past.substrate), (-values).argsort(kind="stable")[:_BUSIEST].tolist()
    rows = [{"place": names[cell], "cell": cell, "value": float(values[cell])} for cell in cells]
    heading = {"place": "place", "cell": "cell", "value": label.lower()}
    if has_only_names(past.substrate):
        del heading["cell"]
    if people is not None:
        heading[key := f"value{RATE_SUFFIX}"] = RATE_WORDS
        for row, rate in zip(rows, per_people(values, people)[cells].tolist(), strict=True):
            row[key] = None if math.isnan(rate) else rate
    output.values["highest"] = rows
    if past.n_cells > 1:
        output.say(f"The highest of {past.n_cells:,} {noun}s:")
        output.table(list(heading.values()), ([_shown(row[k]) for k in heading] for row in rows))


def _shown(value: Any) -> Any:
    """Large counts in full, where four digits would make them 1.234e+04."""
    return f"{value:,.0f}" if isinstance(value, float) and value >= 1000 else value


def _summarise_rate(
    total: float, interval: list[int] | None, people: float, output: Output
) -> None:
    from motac_jax.data.population import RATE_SUFFIX, RATE_WORDS, per_people

    rate, *ends = per_people([total, *(interval or ())], people).tolist()
    output.values |= {"population": people, f"expected{RATE_SUFFIX}": rate}
    output.values[f"interval_90{RATE_SUFFIX}"] = ends or None
    if math.isnan(rate):
        output.say("The whole area has no rate, as the population of some places is not known.")
        return
    middle, *sides = (f"{each:,.0f}" if each >= 100 else f"{each:.3g}" for each in (rate, *ends))
    spread = f" (90% interval {' to '.join(sides)})" * bool(ends)
    output.say(f"That is {middle} {RATE_WORDS}{spread}, in a population of {people:,.0f}.")


def _interval(ahead: "mj.Forecast") -> list[int] | None:
    """The 90% interval of the count in all cells and steps; `None` with no distribution."""
    from motac_jax.probability.sums import INTERVAL_90, sum_quantiles

    found = sum_quantiles(ahead, INTERVAL_90, None, [slice(None)])
    return None if found is None else found.ravel().tolist()


def _between(interval: list[int] | None) -> str | None:
    return " to ".join(f"{end:,}" for end in interval) if interval else None


def summarise_districts(
    ahead: "mj.Forecast", past: "mj.Counts", districts: "mj.Districts", output: Output
) -> None:
    """Add how many districts have totals, and what falls in none."""
    from motac_jax.substrate.districts import NO_DISTRICT
    from motac_jax.substrate.substrate import noun_of
    from motac_jax.substrate.values import counted

    outside, noun = districts.of_cell < 0, noun_of(past.substrate)
    n_districts, n_outside = len(set(districts.of_cell[~outside].tolist())), int(outside.sum())
    expected = float(_per_cell(ahead)[1][outside].sum())
    output.values["districts"] = n_districts
    output.values["in_no_district"] = {"cells": n_outside, "expected_events": expected}
    rest = (
        f"The rows of {NO_DISTRICT} sum the other {counted(n_outside, noun)}, with "
        f"{expected:,.1f} events expected."
    )
    output.say(
        f"The totals are of {counted(n_districts, 'district')}, each with the {noun}s whose "
        "centres it holds.",
        *[rest] * bool(n_outside),
        *(f"Note: {note}" for note in districts.notes),
    )


def _first_step(past: "mj.Counts") -> str:
    return str(past.axis.times(past.n_steps)) if past.axis else f"step {past.n_steps}"


def span_in_words(ahead: "mj.Forecast", past: "mj.Counts") -> str:
    """The forecast's period, such as "the 7 days from 2024-01-01"."""
    length = past.axis.in_words(ahead.shape[1]) if past.axis else f"{ahead.shape[1]} steps"
    return f"the {length.removeprefix('1 ')} from {_first_step(past).removesuffix('T00:00:00')}"


def _per_cell(ahead: "mj.Forecast") -> tuple[str, Any]:
    if ahead.mean is None:
        return "Chance of an event", ahead.p_any[:, 0]
    return "Expected events", ahead.mean.sum(1)
