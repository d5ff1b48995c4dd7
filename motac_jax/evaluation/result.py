"""The outcome of a backtest, as tables, as JSON and as text."""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from motac_jax.evaluation import tables
from motac_jax.evaluation.candidate import Candidate
from motac_jax.evaluation.diagnostics import PIT_BINS
from motac_jax.evaluation.tally import CURVE_SHARES, DIAGNOSTICS, Plan, Tally
from motac_jax.evaluation.verdict import Verdict, judge
from motac_jax.support.errors import InputError
from motac_jax.support.printing import printable

_SHOWN = ("log_score", "gain_per_event", "crps", "mpd", "mae", "rmse", "brier", "hit_rate")
_MOST_WARNINGS = 5  # for each model; messages that quote a value differ in every fold


class BacktestResult:
    """Scores, comparisons, diagnostics and a verdict. Tables are tidy polars frames.

    `log_score` is the mean of `-log P(count)` over cells and steps, so lower is better, as for
    every score but `gain_per_event`, `hit_rate` and `pai`. A score that a model cannot give is
    null, and `unavailable` says why.

    Attributes:
        counts: The counts that were backtested.
        scored_steps: The steps that were scored.
        fitted: The last fitted copy of each forecaster, by name.
        types: For counts with types, the result of each. The rest is then of their total.
    """

    def __init__(
        self,
        plan: Plan,
        candidates: list[Candidate],
        tallies: dict[str, Tally],
        types: "dict[str, BacktestResult] | None" = None,
    ) -> None:
        self.types = types or {}
        self._plan, self._candidates, self._tallies = plan, candidates, tallies
        self._sums = tables.sums_frame(plan, tallies)
        self.counts, self.scored_steps = plan.counts, plan.scored_steps
        self.fitted = {
            candidate.name: candidate.model for candidate in candidates if candidate.is_fitted
        }

    @cached_property
    def descriptions(self) -> dict[str, dict[str, Any]]:
        """What the last fit of each forecaster says of itself through `describe()`."""
        return {candidate.name: candidate.describe() for candidate in self._candidates}

    @cached_property
    def scores(self) -> pl.DataFrame:
        """The headline scores, one row for each model."""
        return self.scores_by()

    def scores_by(self, *groups: str) -> pl.DataFrame:
        """Scores by any of "fold", "year", "horizon" and "stratum"."""
        for group in groups:
            if group not in tables.GROUPS:
                raise InputError(f"scores come by {', '.join(tables.GROUPS)}, not by {group!r}")
        return tables.score_table(self._sums, list(dict.fromkeys(groups)))

    @cached_property
    def comparisons(self) -> pl.DataFrame:
        """For each model, reference and score, the improvement with its 95% bootstrap interval."""
        return tables.comparison_table(self._tallies)

    @cached_property
    def verdict(self) -> Verdict:
        """The outcome in plain words."""
        cautions = {
            candidate.name: f"Caution: {candidate.name} did not converge in "
            f"{self._fits(candidate.unconverged)}."
            for candidate in self._candidates
            if candidate.unconverged
        }
        describers = {each.name: partial(each.describe, briefly=True) for each in self._candidates}
        return judge(self._tallies, _by_model(self.scores), describers, cautions)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The options that shaped the scores, defaults included."""
        names = ("horizon", "stride", "area_share", "interval_level", "alert_level")
        return {
            name: getattr(self._plan, name) for name in (*names, "tail_threshold", "block_steps")
        }

    @cached_property
    def folds(self) -> pl.DataFrame:
        """The steps that each fit was trained and tested on; stops are exclusive."""
        table = pl.DataFrame(self._plan.folds, schema_overrides={"year": pl.Int64})
        table = table.select(pl.int_range(pl.len()).alias("fold"), pl.exclude("score_stop"))
        return table.with_columns(time=self._times(table["test_start"].to_numpy()))

    @cached_property
    def unavailable(self) -> dict[str, dict[str, str]]:
        """For each model, the reason for each headline score that is null or infinite."""
        headline = _by_model(self.scores)
        return {
            candidate.name: {
                score: _reason(score, headline[candidate.name], candidate.refusal)
                for score in tables.SCORES
                if (value := headline[candidate.name][score]) is None or np.isinf(value)
            }
            for candidate in self._candidates
        }

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What the forecasters warned of, fits that did not converge included."""
        lines = list(_grid_leak(self._plan))
        for candidate in self._candidates:
            warned = list(candidate.warned.items())
            for message, folds in warned[:_MOST_WARNINGS]:
                where = f", in {self._fits(folds)}" if len(self._plan.folds) > 1 else ""
                lines.append(f"{candidate.name}{where}: {message}")
            if rest := warned[_MOST_WARNINGS:]:
                lines.append(f"{candidate.name}: {len(rest)} more, the last being: {rest[-1][0]}")
        return tuple(lines)

    @cached_property
    def diagnostics(self) -> pl.DataFrame:
        """Checks of the one-step forecasts, one row for each model."""
        adjacency = self.counts.substrate.adjacency(corners=True)
        rows = [
            {"model": name, **tally.diagnose(self._scored, self._y, adjacency)}
            for name, tally in self._tallies.items()
        ]
        schema: dict[str, Any] = {"model": pl.String} | dict.fromkeys(DIAGNOSTICS, pl.Float64)
        return pl.DataFrame(rows, schema).fill_nan(None)

    @cached_property
    def pit(self) -> pl.DataFrame:
        """How many one-step randomised PIT values fall in each tenth, which begins at `low`."""
        low = np.arange(PIT_BINS) / PIT_BINS
        return self._stacked(lambda t: {"low": low, "count": t.pit}).cast({"count": pl.Int64})

    @cached_property
    def hit_rates(self) -> pl.DataFrame:
        """The hit rate and predictive accuracy index at each share of the area."""
        plan = self._plan
        events = tables.series(self._tallies[tables.CELL_MEAN], "events")
        weights = np.zeros(len(plan.folds))
        weights[plan.fold_of] = tables.year_weights(plan, events)
        weights /= weights[plan.fold_of] @ events or np.nan
        curves = self._stacked(lambda t: {"area_share": CURVE_SHARES, "hit_rate": weights @ t.hits})
        return curves.with_columns(pai=pl.col("hit_rate") / pl.col("area_share"))

    @cached_property
    def cells(self) -> pl.DataFrame:
        """One-step forecasts by cell: sums of events and alerts, means of chances and residuals."""
        steps = self._plan.seen[:, self._plan.origins[self._scored]].sum(1)
        steps = np.where(steps > 0, steps, np.nan)
        return self._stacked(
            lambda tally: {
                "cell": np.arange(self.counts.n_cells),
                "events": self._y.sum(0),
                "expected": tally.means[self._scored].sum(0, dtype=np.float64),
                "alerts": tally.cells["alerts"],
                "p_any": tally.cells["p_any"] / steps,
                "residual": tally.cells["residual"] / steps,
            }
        ).cast({"alerts": pl.Int64})

    @cached_property
    def steps(self) -> pl.DataFrame:
        """By step, the events in all cells and the number expected one step before."""
        steps = self._plan.origins[self._scored]
        return self._stacked(
            lambda tally: {
                "step": steps,
                "time": self._times(steps),
                "events": self._y.sum(1),
                "expected": tally.means[self._scored].sum(1, dtype=np.float64),
            }
        )

    def to_dict(self) -> dict[str, Any]:
        """Everything but the tables by cell and step, as strict JSON: no NaN and no infinity."""
        payload = {
            "models": self._models,
            "verdict": {"text": str(self.verdict), **asdict(self.verdict)},
            "comparisons": self.comparisons.to_dicts(),
            "folds": self.folds.to_dicts(),
            **{f"by_{group}": self.scores_by(group).to_dicts() for group in tables.GROUPS},
            "settings": self.settings,
            "warnings": self.warnings,
            "events": self.counts.n_events,
            "dropped": self.counts.dropped,
            "cells": self.counts.n_cells,
            "steps": self.counts.n_steps,
        }
        types = {name: own._models for name, own in self.types.items()}  # noqa: SLF001
        return _strict(payload | ({"types": types} if types else {}))

    @property
    def _models(self) -> dict[str, dict[str, Any]]:
        diagnostics, models = _by_model(self.diagnostics), _by_model(self.scores)
        for candidate in self._candidates:
            models[candidate.name] |= {
                "unavailable": self.unavailable[candidate.name],
                "converged": not candidate.unconverged if candidate.is_fitted else None,
                "diagnostics": diagnostics[candidate.name],
                "last_fit": self.descriptions[candidate.name],
            }
        return models

    def __str__(self) -> str:
        table = []
        for rows in self._tables():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            table += [
                "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
                for row in rows
            ]
            table += [""]
        verdict = self.verdict
        points = [textwrap.fill(f"- {x}", 100, subsequent_indent="  ") for x in verdict.details]
        evidence = textwrap.fill(" ".join(verdict.evidence), 100)
        notes = [textwrap.fill(line, 100) for line in self._notes()]
        headline = textwrap.fill(verdict.headline, 100)
        return printable("\n".join([headline, *points, "", *table, evidence, "", *notes]))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Any) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        def table(head: list[str], *body: list[str]) -> str:
            rows = [tagged("th", head), *(tagged("td", row) for row in body)]
            return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

        return (
            f"<p>{tagged('b', [self.verdict.headline])}</p>"
            f"<ul>{tagged('li', self.verdict.details)}</ul>"
            f"{''.join(table(*rows) for rows in self._tables())}"
            f"{tagged('p', [' '.join(self.verdict.evidence), *self._notes()])}"
        )

    def _tables(self) -> Iterator[list[list[str]]]:
        scores = self.scores.select("model", *_SHOWN).iter_rows()
        yield [["model", *_SHOWN]] + [[name, *map(_shown, values)] for name, *values in scores]
        if self.types:
            gains = [own.scores["gain_per_event"] for own in self.types.values()]
            yield [["gain_per_event by type", *self.scores["model"]]] + [
                [name, *map(_shown, own)] for name, own in zip(self.types, gains, strict=True)
            ]

    def _notes(self) -> list[str]:
        notes = ["Lower is better, except for gain_per_event and hit_rate."]
        for name, reasons in self.unavailable.items():
            notes += [f"{name}: {reason}" for reason in dict.fromkeys(reasons.values())]
        return notes + [f"Warning from {line}" for line in self.warnings]

    @cached_property
    def _scored(self) -> np.ndarray:
        """The origins whose first step was observed."""
        return self._plan.mask[self._plan.origins]

    @cached_property
    def _y(self) -> np.ndarray:
        """The counts of each observed first step, `(origins, cells)`."""
        return self._plan.y.T[self._plan.origins[self._scored]]

    def _stacked(self, columns: Any) -> pl.DataFrame:
        frames = (
            pl.DataFrame(columns(tally)).select(pl.lit(name).alias("model"), pl.all())
            for name, tally in self._tallies.items()
        )
        return pl.concat(frames).fill_nan(None)

    def _times(self, steps: np.ndarray) -> pl.Series:
        if self.counts.axis is None:
            return pl.Series([None] * len(steps), dtype=pl.Datetime("us"))
        return pl.Series(self.counts.axis.times(steps).astype("datetime64[us]"))

    def _fits(self, folds: set[int]) -> str:
        fits = len(self._plan.folds)
        return "its fit" if fits == 1 else f"{len(folds)} of {fits} fits"


def _grid_leak(plan: Plan) -> Iterator[str]:
    """Warn of a grid that was laid over the test period's events too."""
    counts = plan.counts
    if (
        counts.substrate.grid
        and not len(counts.substrate.road_starts)
        and counts.values.any(1).all()
    ):
        unseen = int((~counts.values[:, : plan.folds[0].test_start].any(1)).sum())
        if unseen:
            yield (
                f"the grid: {unseen:,} of its cells are there only for events of the test period, "
                "which flatters flexible models; build the substrate from the earlier events"
            )


def _shown(score: float | None) -> str:
    return "-" if score is None else f"{score:z.4f}"


def _by_model(table: pl.DataFrame) -> dict[str, dict[str, Any]]:
    return {row.pop("model"): row for row in table.to_dicts()}


def _reason(score: str, headline: dict[str, Any], refusal: str | None) -> str:
    if refusal:
        return refusal
    if headline[score] is not None and headline["log_score"] == np.inf:
        return "it gave no probability to a count that happened, so its log score is infinite"
    if not headline["events"] and score in ("gain_per_event", "hit_rate", "pai"):
        return "no event fell in the test period"
    if headline["mae"] is None:
        return "it gives only the chance of at least one event, not a distribution of counts"
    if headline["log_score"] is None:
        return "it gives a point forecast, not a distribution of counts"
    return f"{tables.CELL_MEAN} has no finite log score to compare with"


def _strict(value: Any) -> Any:
    """`value` in the types of JSON, with null for NaN and infinity."""
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
