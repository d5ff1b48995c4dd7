import json
import tracemalloc
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import polars as pl
import pytest
from scipy import special, stats
from sklearn import metrics

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.evaluation import diagnostics, scores
from motac_jax.evaluation.backtesting import backtest
from motac_jax.evaluation.hit_rate import hit_rate
from motac_jax.models.baselines import CellMean, Persistence, SeasonalMean
from motac_jax.probability.forecast import Forecast
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import (
    ConvergenceWarning,
    ExplosiveError,
    InputError,
    UnsupportedError,
)
from motac_jax.support.progress import listening

CELLS = 20
RATES = np.r_[0, np.geomspace(0.05, 3, CELLS - 1)]
GAP = np.abs(np.subtract.outer(np.arange(CELLS), np.arange(CELLS)))
ROW = Substrate.from_travel_times(np.where(GAP <= 1, 60.0 * GAP, np.inf))


@dataclass(frozen=True)
class Rule:
    """Forecasts by a function of the past and the horizon, and logs every call."""

    rule: Any = lambda past, horizon: Forecast.from_mean(np.ones((past.n_cells, horizon)))
    calls: list = field(default_factory=list)
    fits: int = 0

    def reserve(self, steps):
        self.calls.append(("reserve", steps))
        return self

    def fit(self, past):
        self.calls.append(("fit", past))
        return replace(self, fits=self.fits + 1)

    def forecast(self, past, horizon, *, key):
        self.calls.append(("forecast", past))
        return self.rule(past, horizon)


def draw(steps, factor=1.0, axis=TimeAxis("2024-01-01"), kappa=None):  # noqa: B008
    rng = np.random.default_rng(8)
    mean = np.outer(RATES, np.resize(factor, steps))
    return Counts(rng.poisson(mean if kappa is None else rng.gamma(kappa, mean / kappa)), ROW, axis)


def mixed(past, horizon):
    """Three negative binomial paths that depend on the last step and on the step ahead."""
    level = 0.1 + RATES + 0.3 * past.values[:, -1]
    rates = level[:, None] * np.arange(1, horizon + 1) ** np.array([-1.0, 0, 1])[:, None, None]
    return Forecast(mean=rates.mean(0), rates=rates, dispersion=np.linspace(1, 5, CELLS)[:, None])


def strict(result):
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


@pytest.fixture(scope="module")
def counts():
    return replace(draw(80), observed=np.arange(80) != 70)


@pytest.fixture(scope="module")
def result(counts):
    options = {"holdout": 20, "refit_every": 8, "horizon": 3, "tail_threshold": 2}
    return backtest(counts, {"mixed": Rule(mixed)}, **options, area_share=0.125)


@pytest.fixture(scope="module")
def by_hand(counts):
    """One row for each scored count of `result`, with the mixture's probabilities from SciPy."""
    rows, k = [], np.arange(400)[:, None]
    for origin in range(60, 80):
        forecast, fold = mixed(counts.window(0, origin), 3), (origin - 60) // 8
        train = counts.window(0, 60 + 8 * fold)
        base = CellMean().fit(train).rates
        for ahead in range(min(3, 80 - origin)):
            if origin + ahead == 70:
                continue
            y, kappa = counts.values[:, origin + ahead], forecast.dispersion[:, 0]
            pmf = stats.nbinom.pmf(k[:, None], kappa, kappa / (kappa + forecast.rates[..., ahead]))
            pmf = pmf.mean(1)
            cdf, mean = pmf.cumsum(0), forecast.mean[:, ahead]
            rank = stats.rankdata(-mean)
            row = {
                **{"fold": fold, "horizon": ahead + 1, "y": y, "mean": mean, "p": 1 - pmf[0]},
                "log_p": np.log(pmf[y, np.arange(CELLS)]),
                "base": stats.poisson.logpmf(y, base),
                "crps": ((cdf - (y <= k)) ** 2).sum(0),
                "tail": ((cdf - (y <= k)) ** 2)[2:].sum(0),
                "inside": ((cdf < 0.05).sum(0) <= y) & (y <= (cdf < 0.95).sum(0)),
                "hits": y * np.select([rank < 3, rank == 3], [1, 0.5]),
            }
            rows.append(pl.DataFrame(row))
    return pl.concat(rows)


@pytest.mark.parametrize("groups", [(), ("fold",), ("horizon",), ("fold", "horizon")])
def test_every_score_matches_an_independent_computation(result, by_hand, groups):
    for found in result.scores_by(*groups).filter(model="mixed").to_dicts():
        rows = by_hand.filter(True, **{group: found[group] for group in groups})
        y, mean = rows["y"].to_numpy(), rows["mean"].to_numpy()
        expected = {
            "n": len(rows),
            "events": y.sum(),
            "expected": mean.sum(),
            "log_score": -rows["log_p"].mean(),
            "gain_per_event": (rows["log_p"] - rows["base"]).sum() / y.sum(),
            "crps": rows["crps"].mean(),
            "tw_crps": rows["tail"].mean(),
            "mpd": metrics.mean_poisson_deviance(y, mean),
            "mae": metrics.mean_absolute_error(y, mean),
            "rmse": metrics.root_mean_squared_error(y, mean),
            "brier": metrics.brier_score_loss(y > 0, rows["p"].to_numpy()),
            "coverage": rows["inside"].mean(),
            "hit_rate": rows["hits"].sum() / y.sum(),
            "pai": rows["hits"].sum() / y.sum() / 0.125,
        }
        assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_diagnostics_are_those_of_the_plain_functions(result, counts):
    steps = [t for t in range(60, 80) if t != 70]
    each = [mixed(counts.window(0, t), 1) for t in steps]
    forecast = Forecast.from_mean(np.hstack([f.mean for f in each]), each[0].dispersion)
    y = counts.values[:, steps]
    residuals = diagnostics.pearson_residuals(forecast, y)
    found = result.diagnostics.filter(model="mixed").row(0, named=True)
    assert found["morans_i"] == pytest.approx(
        diagnostics.morans_i(residuals, ROW.adjacency()).statistic
    )
    assert found["pearson_dispersion"] == pytest.approx(np.mean(residuals**2))
    ratio = diagnostics.overdispersion_test(forecast.mean, y).statistic
    assert found["lr_statistic"] == pytest.approx(ratio)
    own = -scores.log_score(forecast, y).sum() - stats.poisson.logpmf(y, forecast.mean).sum()
    assert found["lr_gain_per_event"] == pytest.approx((ratio / 2 - own) / y.sum())
    cells, totals = result.cells.filter(model="mixed"), result.steps.filter(model="mixed")
    np.testing.assert_array_equal(cells["alerts"], diagnostics.quantile_alerts(forecast, y).sum(1))
    np.testing.assert_allclose(cells["expected"], forecast.mean.sum(1), rtol=1e-6)
    np.testing.assert_array_equal(totals["events"], y.sum(0))
    assert result.pit.filter(model="mixed")["count"].sum() == y.size


def test_strata_come_from_the_training_window_alone(counts):
    y = counts.values.copy()
    y[0, 65] = 9
    table = backtest(replace(counts, values=y), holdout=20).scores_by("stratum")
    empty = table.filter(model="cell-mean", stratum="empty")
    assert (empty["n"].item(), empty["events"].item()) == (19, 9)
    assert table["stratum"].to_list()[:4] == ["empty", "quiet", "medium", "busy"]


@pytest.mark.parametrize(
    ("options", "fits", "starts"),
    [
        ({}, [(0, 74)], [0] * 6),
        ({"refit_every": 4}, [(0, 74), (0, 78)], [0] * 6),
        ({"refit_every": 4, "window": 10}, [(64, 74), (68, 78)], [64] * 4 + [68] * 2),
    ],
)
def test_a_forecaster_is_shown_these_windows_and_no_others(counts, options, fits, starts):
    spy = Rule()
    result = backtest(counts, {"spy": spy}, holdout=6, **options)
    seen = {"fit": [], "forecast": []}
    for kind, past in spy.calls[1:]:
        start = counts.axis.offset_of(past.axis)
        seen[kind].append((start, start + past.n_steps))
        assert past.values.base is None
        assert not past.values.flags.writeable
    assert seen == {"fit": fits, "forecast": list(zip(starts, range(74, 80), strict=True))}
    assert spy.calls[0] == ("reserve", max(stop - start for start, stop in seen["forecast"]))
    assert result.fitted["spy"].fits == len(fits)


def test_a_forecaster_may_reuse_its_arrays_and_change_its_form(counts):
    mean = np.zeros((CELLS, 1))

    def rule(past, horizon):
        mean[:] = past.n_steps / 100
        return Forecast.from_mean(mean, 2.0 if past.n_steps % 4 == 0 else None)

    result = backtest(counts, {"rule": Rule(rule)}, holdout=9)
    y, rates = counts.values[:, 71:], np.arange(71, 80)[None] / 100
    negbin, poisson = stats.nbinom.logpmf(y, 2, 2 / (2 + rates)), stats.poisson.logpmf(y, rates)
    expected = -np.where(np.arange(71, 80) % 4 == 0, negbin, poisson).mean()
    assert result.scores.filter(model="rule")["log_score"].item() == pytest.approx(expected)


def test_changing_the_future_leaves_the_baselines_unchanged(counts):
    y = counts.values.copy()
    y[:, 66:] += 7
    models = {"persistence": Persistence()}
    before, after = (
        backtest(data, models, holdout=20, refit_every=3).steps
        for data in (counts, replace(counts, values=y))
    )
    same = before["expected"] == after["expected"]
    assert same.filter(before["step"] <= 66).all()
    assert not same.filter(before["step"] > 68).any()


@pytest.mark.slow
def test_years_follow_the_monday_and_count_equally():
    counts = draw(125, axis=TimeAxis("2018-12-31", "1w"))
    result = backtest(counts, {"mixed": Rule(mixed)}, test_years="2020-2021", horizon=2)
    assert result.folds["time"].dt.to_string("%F").to_list() == ["2020-01-06", "2021-01-04"]
    years = result.scores_by("year").filter(model="mixed")
    assert years["n"].to_list() == [CELLS * (52 + 51), CELLS * (20 + 19)]
    headline = result.scores.filter(model="mixed")
    for score in ("mpd", "rmse", "gain_per_event", "hit_rate"):
        assert headline[score].item() == pytest.approx(years[score].mean())
    assert result.verdict.gain.value == pytest.approx(years["gain_per_event"].mean())
    curve = result.hit_rates.filter(model="mixed", area_share=0.05)
    assert curve["hit_rate"].item() == pytest.approx(years["hit_rate"].mean())


def test_a_stride_thins_the_forecasts(counts):
    result = backtest(counts, holdout=20, horizon=7, stride=7, refit_every=3)
    assert result.steps.filter(model="cell-mean")["step"].to_list() == [60, 67, 74]
    assert result.folds["test_start"].to_list() == [60, 66, 72]
    assert result.scores["n"].to_list() == [19 * CELLS] * 3


def test_comparisons_are_differences_of_the_scores_with_better_positive(result):
    table = {row["model"]: row for row in result.scores.to_dicts()}
    for row in result.comparisons.to_dicts():
        change = table[row["model"]][row["score"]] - table[row["reference"]][row["score"]]
        sign = 1 if row["score"] in ("gain_per_event", "hit_rate") else -1
        assert row["improvement"] == pytest.approx(sign * change, abs=1e-12)
        assert row["low"] <= row["improvement"] <= row["high"]
    assert len(result.comparisons) == 12 * 8


def test_what_a_model_cannot_give_is_null_with_a_reason(counts):
    def short(past, horizon):
        if horizon > 1:
            raise UnsupportedError("one step only")
        return mixed(past, 1)

    def explosive(past, horizon):
        if past.n_steps == 75:
            raise ExplosiveError("it ran away")
        return mixed(past, horizon)

    class Unfit(Rule):
        def fit(self, past):
            raise UnsupportedError("no magnitudes")

    models = {
        "point": Persistence(),
        "chance": Rule(lambda _, h: Forecast(chance=np.outer(-np.expm1(-RATES), np.ones(h)))),
        "certain": Rule(lambda _, h: Forecast.from_mean(np.zeros((CELLS, h)))),
        "short": Rule(short),
        "explosive": Rule(explosive),
        "unfit": Unfit(),
    }
    result = backtest(counts, models, holdout=20, horizon=2)
    payload = strict(result)["models"]
    for name, missing, present, reason in [
        ("point", "crps", "mae", "point forecast"),
        ("chance", "mae", "brier", "only the chance"),
        ("certain", "log_score", "crps", "infinite"),
        ("certain", "gain_per_event", "crps", "infinite"),
        ("short", "mae", "n", "one step only"),
        ("explosive", "hit_rate", "n", "ran away"),
        ("unfit", "brier", "n", "no magnitudes"),
    ]:
        assert payload[name][missing] is None
        assert payload[name][present] > 0
        assert reason in payload[name]["unavailable"][missing]
        assert reason in str(result)
    by_horizon = result.scores_by("horizon").filter(model="short")
    assert by_horizon["crps"].is_null().to_list() == [False, True]
    assert "unfit" not in result.fitted
    steps = result.scored_steps
    truth = hit_rate(np.outer(RATES, np.ones(19)), counts.values[:, steps])
    found = result.scores_by("horizon").filter(model="chance", horizon=1)["hit_rate"].item()
    assert found == pytest.approx(truth)


def test_warnings_and_unconverged_fits_reach_the_result(counts):
    class Noisy(Rule):
        def fit(self, past):
            if past.n_steps > 60:
                warnings.warn("stopped <early>", ConvergenceWarning, stacklevel=1)
            return self

    class Quiet(Rule):
        def describe(self):
            return {"converged": np.False_, "parameters": {"a": np.array([1, np.nan])}}

    result = backtest(counts, {"noisy": Noisy(), "quiet": Quiet()}, holdout=20, refit_every=8)
    assert result.warnings == (
        "noisy, in 2 of 3 fits: stopped <early>",
        "quiet, in 3 of 3 fits: the fit did not converge",
    )
    assert "noisy did not converge in 2 of 3 fits" in str(result.verdict)
    assert "stopped &lt;early&gt;" in result._repr_html_()
    assert [m["converged"] for m in strict(result)["models"].values()] == [True] * 3 + [False] * 2


ONES = np.ones((CELLS, 1))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (ONES, "must return a Forecast"),
        (Forecast(), "needs a mean"),
        (Forecast.from_mean(ONES[:, 0]), r"shape \(20,\)"),
        (Forecast(mean=ONES, rates=ONES), r"\(paths, cells, horizon\)"),
        (Forecast.from_mean(-ONES), "not negative"),
        (Forecast.from_mean(ONES * np.nan), "holds nan"),
        (Forecast(chance=2 * ONES), "between 0 and 1"),
        (Forecast.from_mean(ONES, 0.0), "dispersion"),
        (Forecast.from_mean(ONES, ONES[:, 0]), "dispersion"),
    ],
)
def test_a_faulty_forecast_is_refused_by_name(counts, answer, message):
    with pytest.raises(InputError, match=f"^mine: .*{message}"):
        backtest(counts, {"mine": Rule(lambda *_: answer)}, holdout=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one test period"),
        ({"holdout": 0.999}, "none to train on"),
        ({"holdout": 5, "test_years": 2024}, "one test period"),
        ({"holdout": 80}, "none to train on"),
        ({"holdout": 2.5}, "whole number of steps, or a share"),
        ({"holdout": 1.0}, "whole number of steps, or a share"),
        ({"holdout": 5, "refit_every": 0}, "--refit-every"),
        ({"holdout": 5, "horizon": 6}, "reaches beyond"),
        ({"holdout": 5, "area_share": 5}, "between 0 and 1"),
        ({"holdout": 5, "key": 3}, "JAX key"),
        ({"test_years": 2024}, "before it"),
        ({"test_years": "2024-2020"}, "years such as"),
        ({"holdout": 5, "models": [CellMean()]}, "map names"),
        ({"holdout": 5, "models": {"a": CellMean}}, "pass an instance"),
        ({"holdout": 5, "models": {"a": "hawkes"}}, "not a forecaster"),
    ],
)
def test_bad_options_are_explained(counts, options, message):
    with pytest.raises(InputError, match=message):
        backtest(counts, **options)


def test_progress_is_reported_and_the_key_fixes_the_result(counts):
    seen = []
    with listening(lambda *report: seen.append(report)):
        first = strict(backtest(counts, holdout=20, key=jax.random.key(1)))
    assert seen[-1] == ("Backtesting", 19, 19)
    with jax.enable_x64(True):
        assert strict(backtest(counts, holdout=20, key=jax.random.PRNGKey(1))) == first
    assert strict(backtest(counts, holdout=20))["comparisons"] != first["comparisons"]


@pytest.mark.slow
def test_paths_are_not_kept(counts):
    def heavy(past, horizon):
        rates = np.full((25_000, CELLS, 1), 0.5)
        return Forecast(mean=rates[0], rates=rates)

    backtest(counts, holdout=1)  # so that no first import is counted
    tracemalloc.start()
    backtest(counts, {"heavy": Rule(heavy)}, holdout=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * (25_000 * CELLS * 8)


@pytest.mark.parametrize(("cells", "steps", "fill"), [(1, 2, 1), (3, 40, 0), (2, 40, 4)])
def test_degenerate_counts_still_give_a_result(cells, steps, fill):
    counts = Counts(
        np.full((cells, steps), fill), Substrate.from_travel_times(np.zeros((cells,) * 2))
    )
    result = backtest(counts, {"persistence": Persistence()}, holdout=steps // 2)
    assert strict(result)["models"]["persistence"]["mae"] == 0
    assert ("No event fell" in str(result)) == (fill == 0)


def test_the_verdict_credits_the_weekday_pattern_and_finds_no_excitation():
    counts = draw(400, [1, 1, 1, 1, 1.5, 0.6, 0.5])
    verdict = backtest(counts, {"mine": SeasonalMean()}, holdout=120).verdict
    assert (verdict.gain.size, verdict.excitation.size) == ("clear", "none")
    assert verdict.details[-1].endswith("comes from the weekday pattern.")
    assert "shows no excitation" in str(verdict)


def test_overdispersion_is_not_mistaken_for_excitation():
    mine = Rule(lambda *_: Forecast.from_mean(RATES[:, None] + 1e-3, 0.8))
    verdict = backtest(draw(900, kappa=0.8), {"mine": mine}, holdout=120).verdict
    assert "comes from allowing for bursts" in verdict.details[-1]
    assert verdict.excitation.size in ("none", "tiny")
    names = ("calendar", "level", "places", "excitation", "overdispersion")
    parts = [getattr(verdict, name) for name in names]
    assert sum(part.value for part in parts) == pytest.approx(verdict.gain.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("swing", "size", "words"),
    [(0.5, "clear", "is more than noise"), (0.08, "tiny", "detectable but tiny")],
)
def test_the_verdict_tells_a_large_gain_from_a_tiny_one(swing, size, words):
    factor = 30 * (1 + swing * np.cos(np.arange(300)))
    oracle = Rule(lambda past, _: Forecast.from_mean(RATES[:, None] * factor[past.n_steps]))
    verdict = backtest(draw(300, factor, axis=None), {"oracle": oracle}, holdout=100).verdict
    assert verdict.excitation.size == size
    assert words in str(verdict)
    entropy = np.mean(special.xlogy(factor / 30, factor / 30))
    assert verdict.gain.value == pytest.approx(entropy, rel=0.3)


@pytest.mark.slow
def test_following_a_fall_in_the_level_is_not_mistaken_for_excitation():
    mine = Rule(
        lambda past, _: Forecast.from_mean(0.7 * CellMean().fit(past.window(0, 200)).rates[:, None])
    )
    counts = draw(260, np.repeat([1, 0.6], [200, 60]), axis=None)
    result = backtest(counts, {"mine": mine}, holdout=60)
    assert result.verdict.excitation.value == pytest.approx(0, abs=1e-9)
    assert result.verdict.level.value == pytest.approx(result.verdict.gain.value)
    assert "comes from following a change in the overall level" in result.verdict.details[-1]
    assert "shows no excitation" in str(result.verdict)


def test_the_verdict_admits_a_worse_model_and_a_short_test(counts):
    assert "is worse than" in backtest(counts, {"flat": Rule()}, holdout=30).verdict.headline
    assert "too short" in str(backtest(counts, {"flat": Rule()}, holdout=3).verdict)


FALL = np.repeat([7, 5, 3], 100)


@pytest.mark.parametrize(
    ("factor", "tone", "words"),
    [
        (FALL, "good", "better than the best baseline (a moving average)."),
        (np.full(300, 4), "bad", "is worse than the best baseline (a moving average), and its"),
    ],
)
def test_the_verdict_is_against_the_best_baseline(factor, tone, words):
    mine = Rule(lambda past, _: Forecast.from_mean(RATES[:, None] * factor[past.n_steps] + 1e-6))
    verdict = backtest(draw(300, FALL, axis=None), {"mine": mine}, holdout=100).verdict
    assert verdict.gain.size == "clear"
    assert (verdict.baseline, verdict.tone) == ("moving-average", tone)
    assert words in verdict.headline
    assert len(verdict.details) <= 4
    assert verdict.headline.count(".") == 1
    assert "nats" not in " ".join([verdict.headline, *verdict.details])


@pytest.mark.parametrize(
    ("drift", "advice"), [(None, "use a model that follows it"), ({"share": 0.2}, "moved faster")]
)
def test_a_lead_is_not_good_news_when_the_totals_are_far_off(drift, advice):
    class Described(Rule):
        def describe(self):
            return {"drift": drift}

    factor = 30 * (1 + 0.9 * np.cos(np.arange(300)))
    high = Described(
        lambda past, _: Forecast.from_mean(1.2 * RATES[:, None] * factor[past.n_steps])
    )
    verdict = backtest(draw(300, factor, axis=None), {"high": high}, holdout=100).verdict
    assert (verdict.lead.size, verdict.tone) == ("clear", "bad")
    assert verdict.headline.endswith("but its totals ran 20% too high.")
    assert advice in verdict.details[0]


@pytest.mark.parametrize(("error", "words"), [(0.5, "beats"), (0, "does no better than")])
def test_the_verdict_says_whether_roads_beat_straight_lines(counts, error, words):
    def rule(rates):
        return lambda *_: Forecast.from_mean(rates[:, None] + 1e-3)

    class OnRoads(Rule):
        def on_straight_lines(self, counts):
            return Rule(rule(RATES + error))

    models = {"mine": OnRoads(rule(RATES))}
    verdict = backtest(counts, models, holdout=30).verdict
    assert verdict.model == "mine"
    assert f"Travel time by road {words} straight lines on this data." in verdict.details
    assert backtest(counts, models, holdout=30, compare_roads=False).verdict.roads is None
