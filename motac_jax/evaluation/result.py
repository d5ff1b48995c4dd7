"""The outcome of a backtest, as tables, as JSON and as text."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.counts import outside_of
from motac_jax.evaluation import tables, text
from motac_jax.evaluation.candidate import Candidate
from motac_jax.evaluation.checks import Check, checks_of_counts, checks_of_sums
from motac_jax.evaluation.diagnostics import PIT_BINS
from motac_jax.evaluation.tally import CURVE_SHARES, DIAGNOSTICS, Plan, Tally
from motac_jax.evaluation.totals import TotalsPlan, TotalsTally, totals_table
from motac_jax.evaluation.verdict import Verdict, judge
from motac_jax.models.forecaster import Forecaster
from motac_jax.support.errors import InputError

_MOST_WARNINGS = 5  # for each model; messages that quote a value differ in every fold


class BacktestResult:
    """Scores, comparisons, diagnostics and a verdict. Tables are tidy polars frames.

    `log_score` is the mean of `-log P(count)` over cells and steps, so lower is better, as for
    every score but `gain_per_event`, `hit_rate` and `pai`. A score that a model cannot give is
    null, and `unavailable` says why.

    Attributes:
        counts: The counts that were given.
        scored_cells: The cells that were fitted and scored: all, but any that only the test
            period put on the grid.
        scored_steps: The steps that were scored.
        last_fits: The last fitted copy of each forecaster, by name, as it was tested.
        types: For counts with types, the result of each. The rest is then of their total.
    """

    def __init__(
        self,
        plan: Plan,
        summing: TotalsPlan,
        candidates: list[Candidate],
        tallies: Mapping[str, tuple[Tally, TotalsTally]],
        types: "dict[str, BacktestResult] | None" = None,
    ) -> None:
        self.types = types or {}
        self._plan, self._summing, self._candidates = plan, summing, candidates
        self._tallies = {name: own for name, (own, _) in tallies.items()}
        self._of_sums = {name: own for name, (_, own) in tallies.items()}
        self._sums = tables.sums_frame(plan, self._tallies)
        self.counts, self.scored_cells = plan.counts, np.arange(plan.counts.n_cells)
        if known := candidates[0].known:
            of_type, self.scored_cells = candidates[0].of_type, known.cells
            self.counts = known.whole if of_type is None else known.whole.types[of_type]
        self.scored_steps = plan.scored_steps
        self.last_fits = {each.name: each.model for each in candidates if each.is_fitted}

    @cached_property
    def fitted(self) -> dict[str, Forecaster]:
        """The last fitted copy of each forecaster, by name, ready to forecast from `counts`.

        If some cells were left out of the test, that takes a new fit to the same steps of all.
        """
        last = self._plan.folds[-1]
        fits = {
            x.name: x.for_all_cells(last.train_start, last.test_start) for x in self._candidates
        }
        return {name: fit for name, fit in fits.items() if fit is not None}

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
    def totals(self) -> pl.DataFrame:
        """Scores of sums, by model, level ("total" or "district") and span of first steps.

        Of the `n` sums, worth about `independent` independent ones and `observed` on average,
        `coverage` fell in the central interval, and the rest `below` or `above` it. `wis` is their
        mean weighted interval score, in events, and `relative_wis` that over `observed`.
        """
        return totals_table(self._of_sums)

    @cached_property
    def outside(self) -> dict[str, Any]:
        """The `events` of the test period that fell in no scored cell, and their `share`.

        They are known for all types together, and not for each.
        """
        events = int(outside_of(self._plan.counts)[self.scored_steps].sum())
        return {"events": events, "share": events / max(events + self._plan.held_out_events, 1)}

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """The checks of the model that the verdict is about."""
        return self.checks_of(self.verdict.model)

    def checks_of(self, model: str) -> tuple[Check, ...]:
        """The checks that a model's forecasts allow; none if it gave no distribution."""
        if model not in self._tallies:
            raise InputError(f"no model is named {model!r}; choose from {', '.join(self._tallies)}")
        first = self.scores_by("horizon").filter(model=model).row(0, named=True)
        found, steps = _by_model(self.diagnostics)[model], self.steps.filter(model=model)
        return (
            *checks_of_counts(self._plan, found, first, steps),
            *checks_of_sums(self._plan, self.totals.filter(model=model)),
        )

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
        return judge(
            self._tallies,
            _by_model(self.scores),
            describers,
            cautions,
            self.checks_of,
            self.outside,
        )

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The options that shaped the scores, defaults included."""
        names = ("horizon", "stride", "area_share", "interval_level", "alert_level")
        return {
            name: getattr(self._plan, name) for name in (*names, "tail_threshold", "block_steps")
        } | {"districts": self._summing.n_districts}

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
        lines = []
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
        adjacency = self._plan.counts.substrate.adjacency(corners=True)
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

        def of_all(values: np.ndarray, fill: float) -> np.ndarray:
            found = np.full(self.counts.n_cells, fill, values.dtype)
            found[self.scored_cells] = values
            return found

        return self._stacked(
            lambda tally: {
                "cell": np.arange(self.counts.n_cells),
                "events": of_all(self._y.sum(0), 0),
                "expected": of_all(tally.means[self._scored].sum(0, dtype=np.float64), 0),
                "alerts": of_all(tally.cells["alerts"], 0),
                "p_any": of_all(tally.cells["p_any"] / steps, np.nan),
                "residual": of_all(tally.cells["residual"] / steps, np.nan),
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
            "checks": [asdict(check) for check in self.checks],
            "totals": self.totals.to_dicts(),
            "outside": self.outside,
            "comparisons": self.comparisons.to_dicts(),
            "folds": self.folds.to_dicts(),
            **{f"by_{group}": self.scores_by(group).to_dicts() for group in tables.GROUPS},
            "settings": self.settings,
            "warnings": self.warnings,
            "events": self._plan.counts.n_events,
            "dropped": self._plan.counts.dropped,
            "cells": self._plan.counts.n_cells,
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
        return text.as_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return text.as_html(self)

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
