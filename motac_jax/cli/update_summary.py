"""What an update prints, and puts in its JSON."""

import math
from typing import Any

import motac_jax as mj
from motac_jax.cli.console import Output
from motac_jax.substrate.values import counted

_SHOWN = 5


def report_changes(changes: dict[str, Any], history: "mj.Counts", output: Output) -> None:
    """Add the new steps, the revisions of earlier ones, and the account of the rows."""
    from motac_jax.substrate.substrate import noun_of

    assert history.axis
    n_new, added, removed = (changes[key] for key in ("events_in_new_steps", "added", "removed"))
    end, noun = history.axis.dates(history.n_steps - 1), noun_of(history.substrate)
    output.values |= {"new_events": n_new + added - removed, "changes": changes}
    output.values |= {"events": history.n_events, "steps": history.n_steps, "end": str(end)}
    lines = []
    if n_new or changes["new_steps"]:
        span = history.axis.in_words(changes["new_steps"]) if changes["new_steps"] else "gaps"
        lines.append(f"Added {counted(n_new, 'event')} in {span} that the history lacked.")
    if added or removed:
        lines.append(
            f"Revised {counted(changes['revised_steps'], 'step')} in "
            f"{counted(changes['revised_places'], noun)}: {counted(added, 'event')} added and "
            f"{removed:,} removed."
        )
    output.say(
        *lines or ["No count changed."],
        f"The history has {counted(history.n_events, 'event')}, and its last step is {_day(end)}.",
    )
    if revisions := changes["largest_revisions"][:_SHOWN]:
        output.say("The largest revisions:")
        output.table(
            ("place", "step", "before", "after"),
            (
                (r["place"], _day(r["time"]), f"{r['before']:,}", f"{r['after']:,}")
                for r in revisions
            ),
        )
    notes = [note for note in history.notes if not note.startswith("events added to the history")]
    output.account(history.dropped, notes)


def report_last_forecast(
    found: dict[str, Any] | None, history: "mj.Counts", output: Output
) -> None:
    """Add the total, each type's, the share of places inside their intervals, and the worst."""
    from motac_jax.substrate.substrate import noun_of

    assert history.axis
    if found is None:
        output.say("The last forecast has no complete step to be judged by.")
        return
    total, places = found["total"], found["by_place"]
    when = " to ".join(dict.fromkeys(_day(found[key]) for key in ("start", "end")))
    verdict = "."
    if interval := total["interval_90"]:
        side = (
            "inside" if total["inside"] else "below" if total["observed"] < interval[0] else "above"
        )
        verdict = f", {side} the 90% interval of {_between(total)}."
    lines = [
        f"The last forecast, for {when}, expected {total['expected']:,.1f} "
        f"{total.get('of', 'events')}{' to be reported by now' * found['so_far']}. "
        f"There were {total['observed']:,}{verdict}"
    ]
    if n_steps := found["steps_not_judged"]:
        lines.append(f"Left out as incomplete: {history.axis.in_words(n_steps)}.")
    noun = noun_of(history.substrate)
    if len(places) < history.n_cells:
        lines.append(f"Left out as incomplete: {counted(history.n_cells - len(places), noun)}.")
    if len(places) > 1 and found["share_inside"] is not None:
        n_inside = sum(place["inside"] for place in places)
        lines.append(
            f"{n_inside:,} of {len(places):,} {noun}s ({found['share_inside']:.0%}) were inside "
            "their own 90% intervals."
        )
    output.say(*lines)
    if found["by_type"]:
        _table("type", list(found["by_type"].items()), output)
    worst = sorted((p for p in places if not p["inside"] and _miss(p)), key=_miss, reverse=True)
    if len(places) > 1 and worst:
        output.say("The furthest out:")
        _table("place", [(place["place"], place) for place in worst[:_SHOWN]], output)


def report_alerts(done: "mj.Update", output: Output) -> None:
    """Add the strongest alerts, or that there are none, or why none were sought."""
    from motac_jax.report.alerts import heading, listed
    from motac_jax.updating.alerting import alerts_in

    found = {"alerts": done.alerts, "alert_scan": done.alert_scan}
    output.values |= found
    if (alerts := alerts_in(found)) is None:
        if done.alert_scan:
            output.say(f"No alerts were sought: {done.alert_scan['refusal']}.")
        return
    shown = listed(alerts, done.history)
    lines = [f"{heading(alerts, done.history)}, at the {100 * alerts.level:g}% level."]
    for each in shown:
        where = ", ".join(filter(None, (each.where, each.alert.type)))
        lines += [f"{each.letter}  {where}", f"   {each.when}: {each.numbers}"]
    output.say(*lines, *["--json lists them all."] * (len(alerts) > len(shown)))


def _miss(outcome: dict[str, Any]) -> float:
    """How far a count is from what was expected, against its interval or else Poisson noise."""
    error, interval = outcome["observed"] - outcome["expected"], outcome["interval_90"]
    if interval is None:
        return abs(error) / math.sqrt(outcome["expected"] + 1)
    return abs(error) / (abs(interval[error > 0] - outcome["expected"]) + 1)


def _table(kind: str, outcomes: list[tuple[str, dict[str, Any]]], output: Output) -> None:
    output.table(
        (kind, "expected", "90% interval", "observed"),
        ((k, f"{x['expected']:,.1f}", _between(x), f"{x['observed']:,}") for k, x in outcomes),
    )


def _between(outcome: dict[str, Any]) -> str | None:
    return outcome["interval_90"] and " to ".join(f"{end:,}" for end in outcome["interval_90"])


def _day(time: Any) -> str:
    return str(time)[:16].removesuffix("T00:00").replace("T", " ")
