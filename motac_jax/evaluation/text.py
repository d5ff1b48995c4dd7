"""A backtest's summary, for a terminal and for a notebook."""

import html
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from motac_jax.data.time_axis import duration
from motac_jax.evaluation.totals import LEVELS, usual_spans
from motac_jax.support.printing import printable

_SHOWN = ("log_score", "gain_per_event", "crps", "mpd", "mae", "rmse", "brier", "hit_rate")
_PLACES = dict(zip(LEVELS, ("whole area", "districts"), strict=True))
_WIDTH = 100

Table = list[list[str]]


def as_text(result: Any) -> str:
    """A `BacktestResult` as plain text."""
    table = []
    for rows in _tables(result):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table += [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        table += [""]
    verdict = result.verdict
    points = [textwrap.fill(f"- {x}", _WIDTH, subsequent_indent="  ") for x in verdict.details]
    evidence = textwrap.fill(" ".join(verdict.evidence), _WIDTH)
    notes = [textwrap.fill(line, _WIDTH) for line in _notes(result)]
    headline = textwrap.fill(verdict.headline, _WIDTH)
    return printable("\n".join([headline, *points, "", *table, evidence, "", *notes]))


def as_html(result: Any) -> str:
    """A `BacktestResult` as an HTML fragment."""

    def tagged(tag: str, texts: Iterable[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    def table(head: list[str], *body: list[str]) -> str:
        rows = [tagged("th", head), *(tagged("td", row) for row in body)]
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    return (
        f"<p>{tagged('b', [result.verdict.headline])}</p>"
        f"<ul>{tagged('li', result.verdict.details)}</ul>"
        f"{''.join(table(*rows) for rows in _tables(result))}"
        f"{tagged('p', [' '.join(result.verdict.evidence), *_notes(result)])}"
    )


def longer_spans(result: Any) -> str | None:
    """How to check the sums that the horizon does not reach, if there are any."""
    axis, horizon = result.counts.axis, result.settings["horizon"]
    if not (beyond := [span for span in usual_spans(axis) if span > horizon]):
        return None
    return (
        f"Sums over more than {duration(axis, horizon)} were not checked. For those of "
        f"{' and '.join(duration(axis, span) for span in beyond)}, test with --horizon "
        f"{beyond[-1]} (horizon={beyond[-1]} in Python)."
    )


def _tables(result: Any) -> Iterator[Table]:
    scores = result.scores.select("model", *_SHOWN).iter_rows()
    yield [["model", *_SHOWN]] + [[name, *map(_shown, values)] for name, *values in scores]
    if result.types:
        gains = [own.scores["gain_per_event"] for own in result.types.values()]
        yield [["gain_per_event by type", *result.scores["model"]]] + [
            [name, *map(_shown, own)] for name, own in zip(result.types, gains, strict=True)
        ]
    for level, places in _PLACES.items():
        rows = result.totals.filter(level=level).select("model", "span", "coverage", "wis").rows()
        cells = {
            (model, span): f"{held:.0%} ({wis:,.{_digits(wis)}f})"
            for model, span, held, wis in rows
        }
        spans, models = (dict.fromkeys(key[i] for key in cells) for i in (1, 0))
        if cells:
            yield [[f"sums: {places}", *(duration(result.counts.axis, n) for n in spans)]] + [
                [model, *(cells.get((model, span), "-") for span in spans)] for model in models
            ]


def _notes(result: Any) -> Iterator[str]:
    yield "Lower is better, except for gain_per_event and hit_rate."
    if len(result.totals):
        yield (
            f"For sums: how often the {result.settings['interval_level']:.0%} interval held, and "
            "in brackets the weighted interval score, in events."
        )
        yield from filter(None, [longer_spans(result)])
    for check in result.checks:
        if not check.passed:
            yield f"{check.question} No. {check.evidence}"
    for name, reasons in result.unavailable.items():
        yield from (f"{name}: {reason}" for reason in dict.fromkeys(reasons.values()))
    yield from (f"Warning from {line}" for line in result.warnings)


def _digits(value: float) -> int:
    return 0 if value >= 100 else 1 if value >= 10 else 2


def _shown(score: float | None) -> str:
    return "-" if score is None else f"{score:z.4f}"
