"""Tables 1 to 6 of Alim (2026), arXiv:2605.21437, with the published figures in brackets.

`python -m benchmarks.earthquake_tables` prints them as Markdown. A network's figure is the mean
over five seeds.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, replace

import jax
import numpy as np

import motac_jax as mj
from benchmarks import earthquake_paper as paper
from benchmarks.earthquake_paper import NET, POISSON_NET, TAIL
from benchmarks.earthquakes import SEEDS, YEARS, central_asia
from benchmarks.harness import Skipped
from motac_jax.evaluation.bootstrap import block_bootstrap

HISTORY_STEPS = 12  # the first weeks only feed the features
STATIC_NET = mj.EarthquakeNet(max_epochs=100, patience=10)
PRIORS = {"none": None, "Gamma(2, 1)": (2, 1), "Gamma(31, 10)": (31, 10)}

PAIRS = (
    (NET, "nb-glm"),
    (NET, "cell-mean"),
    (NET, POISSON_NET),
    (NET, "omori-etas"),
    ("hawkes", "nb-glm"),
    ("hawkes", "cell-mean"),
    ("hawkes", "moving-average"),
    ("hawkes", "omori-etas"),
    ("hawkes", NET),
)


def show(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print one Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"### {title}\n", *(f"| {' | '.join(map(str, row))} |" for row in lines), "", sep="\n")


def beside(ours: Iterable[float], published: Sequence[float] | None, digits: int) -> list[str]:
    """Our figures, each with the paper's in brackets if it has one."""
    texts = [f"{value:.{digits}f}" for value in ours]
    if published is None:
        return texts
    return [f"{text} [{value:.{digits}f}]" for text, value in zip(texts, published, strict=True)]


def over_seeds(model: mj.EarthquakeNet) -> list[mj.Forecaster]:
    return [replace(model, seed=seed) for seed in SEEDS]


def span(values: Sequence[float], digits: int) -> str:
    """One value, or the mean and range of several."""
    mean, low, high = beside((np.mean(values), min(values), max(values)), None, digits)
    return mean if len(values) == 1 else f"{mean} ({low} to {high})"


class StaticSplit:
    """Models fitted once on the first 80% of the weeks, and their forecasts of each later week."""

    def __init__(self, counts: mj.Counts) -> None:
        self.counts = counts
        self.split = HISTORY_STEPS + int(0.8 * (counts.n_steps - HISTORY_STEPS))
        self.y = counts.values[:, self.split :]
        self._pasts = [counts.window(0, step) for step in range(self.split, counts.n_steps)]
        models: dict[str, list[mj.Forecaster]] = {"persistence": [mj.Persistence()]}
        for family, name in (("poisson", "poisson-glm"), ("negbin", "nb-glm")):
            models[f"{name}, baseline"] = [mj.GLMForecaster(family=family, features="baseline")]
            models[name] = [mj.GLMForecaster(family=family)]
        for family, name in (("negbin", NET), ("poisson", POISSON_NET)):
            network = replace(STATIC_NET, family=family)
            models[f"{name}, baseline"] = over_seeds(replace(network, features="baseline"))
            models[name] = over_seeds(network)
        models["omori-etas"], models["cell-mean"] = [mj.OmoriForecaster()], [mj.CellMean()]
        models["hawkes"] = [mj.HawkesForecaster()]
        self.fitted = {name: [m.fit(self._pasts[0]) for m in ms] for name, ms in models.items()}
        self.forecasts = {name: list(map(self._weekly, ms)) for name, ms in self.fitted.items()}

    def by_seed(self, name: str, score: Callable[[mj.Forecast, np.ndarray], object]) -> np.ndarray:
        """`score` of each seed's forecasts, stacked."""
        return np.array([score(forecast, self.y) for forecast in self.forecasts[name]])

    def _weekly(self, model: mj.Forecaster) -> mj.Forecast:
        """The one-step forecasts side by side, as `(cells, weeks)`."""
        key = jax.random.key(0)
        weeks = [model.forecast(past, 1, key=key) for past in self._pasts]
        mean = np.hstack([np.asarray(week.mean, np.float64) for week in weeks])
        if weeks[0].dispersion is None:
            return mj.Forecast.from_mean(mean)
        kappa = np.hstack([np.broadcast_to(week.dispersion, week.shape) for week in weeks])
        return mj.Forecast.from_mean(mean, kappa)


def absolute_error(forecast: mj.Forecast, y: np.ndarray) -> np.ndarray:
    return abs(y - forecast.mean)


def deviance(forecast: mj.Forecast, y: np.ndarray) -> np.ndarray:
    return mj.poisson_deviance(forecast.mean, y)


def tail_crps(forecast: mj.Forecast, y: np.ndarray) -> np.ndarray:
    """The threshold-weighted CRPS, whose first term scores `P(count < TAIL)`."""
    return mj.crps(forecast, y, threshold=TAIL - 1)


def catalogue(static: StaticSplit) -> None:
    magnitudes = static.counts.log.magnitude
    b, _, n_above = mj.b_value(magnitudes)
    poisson, negbin = static.fitted["poisson-glm"][0], static.fitted["nb-glm"][0]
    test = mj.likelihood_ratio_test(poisson.log_likelihood, negbin.log_likelihood)
    rows = [
        ("Completeness magnitude", mj.completeness_magnitude(magnitudes), 4.5, 1),
        ("Events at or above it", n_above, 722, 0),
        ("b-value", b, 1.42, 2),
        ("Log-likelihood, poisson-glm", poisson.log_likelihood, -3662.93, 2),
        ("Log-likelihood, nb-glm", negbin.log_likelihood, -3252.82, 2),
        ("α = 1/κ, nb-glm", 1 / negbin.dispersion, 2.98, 2),
        ("Likelihood ratio", test.statistic, 820.21, 2),
        ("log10 of its p-value", test.log10_p_value, np.log10(1.09e-180), 2),
    ]
    lines = [(name, *beside([ours], [theirs], digits)) for name, ours, theirs, digits in rows]
    show("The catalogue and the test for overdispersion", ("Quantity", "Value"), lines)


def table_1(static: StaticSplit) -> None:
    rows = []
    for name in static.forecasts:
        error = static.by_seed(name, absolute_error)
        mpd = static.by_seed(name, deviance).mean((1, 2))
        ours = error.mean(), np.sqrt(np.mean(error**2, (1, 2))).mean(), mpd.mean()
        seeds = f"{mpd.min():.3f} to {mpd.max():.3f}" if len(mpd) > 1 else ""
        rows.append((name, *beside(ours, paper.TABLE_1.get(name), 4), seeds))
    show("Table 1: the static split", ("Model", "MAE", "RMSE", "MPD", "MPD over seeds"), rows)


def table_2(counts: mj.Counts) -> None:
    models = {
        "nb-glm": [mj.GLMForecaster()],
        "omori-etas": [mj.OmoriForecaster()],
        POISSON_NET: over_seeds(mj.EarthquakeNet(family="poisson")),
        NET: over_seeds(mj.EarthquakeNet()),
        "hawkes": [mj.HawkesForecaster()],
    }
    runs = {name: [f"{name} {i}" for i in range(len(seeds))] for name, seeds in models.items()}
    named = {run: m for name in models for run, m in zip(runs[name], models[name], strict=True)}
    result = mj.backtest(counts, named, test_years=YEARS, tail_threshold=TAIL - 1)
    runs = {name: [name] for name in ("cell-mean", "moving-average")} | runs
    yearly = result.scores_by("year").sort("year").rows_by_key("model", named=True)
    rows = []
    for name, seeds in runs.items():
        mpd = np.array([[year["mpd"] for year in yearly[run]] for run in seeds])
        ours = *mpd.mean(0), mpd.mean(), mpd.mean(0).std(ddof=1)
        by_seed = ", ".join(beside(mpd.mean(1), None, 4))
        rows.append((name, *beside(ours, paper.TABLE_2.get(name), 3), by_seed))
    show("Table 2: walk-forward MPD", ("Model", *YEARS, "Mean", "SD", "Mean by seed"), rows)
    differences(result, runs)
    for warning in result.warnings:
        print(f"Warning from {warning}\n")


def differences(result: mj.BacktestResult, runs: dict[str, list[str]]) -> None:
    found = result.comparisons.rows_by_key(["model", "reference", "score"], named=True, unique=True)
    rows = []
    for model, reference in PAIRS:
        pairs = np.transpose(np.broadcast_arrays(runs[model], runs[reference])).tolist()
        row = [model, reference]
        for score, digits in (("mpd", 4), ("log_score", 4), ("tw_crps", 5)):
            each = [found[*pair, score] for pair in pairs]
            means = (np.mean([one[end] for one in each]) for end in ("improvement", "low", "high"))
            value, low, high = beside(means, None, digits)
            clear = sum(one["significant"] for one in each)
            row.append(f"{value} ({low} to {high}), {clear}/{len(each)}")
        rows.append(row)
    header = "Model", "Gain over", "MPD", "Log score", "Tail CRPS"
    show("Walk-forward gains, 95% interval, and seeds for which it excludes 0", header, rows)


def table_3(static: StaticSplit) -> None:
    rows = []
    for name in (NET, POISSON_NET, "hawkes"):
        pit = static.by_seed(name, mj.randomized_pit)
        l1 = np.mean([abs(np.histogram(seed, 10, (0, 1))[0] / seed.size - 0.1) for seed in pit])
        ours = pit.mean(), pit.var((1, 2)).mean(), l1
        rows.append((name, static.y.size, *beside(ours, paper.TABLE_3.get(name), 4)))
    show("Table 3: randomised PIT", ("Model", "n", "Mean", "Variance", "L1"), rows)


def table_4(static: StaticSplit) -> None:
    names = (*paper.TABLE_4[0], "hawkes")
    measures = absolute_error, deviance, mj.log_score, mj.crps
    scored = {name: [static.by_seed(name, score) for score in measures] for name in names}
    rows = []
    for least, published in paper.TABLE_4.items():
        chosen = static.y >= least
        for name in names:
            ours = [score[:, chosen].mean() for score in scored[name]]
            rows.append((f"Y ≥ {least}", chosen.sum(), name, *beside(ours, published.get(name), 3)))
    show("Table 4: strata", ("Stratum", "Rows", "Model", "MAE", "MPD", "NLL", "CRPS"), rows)


def tail(static: StaticSplit) -> None:
    forecasts = {
        name: static.forecasts[name] for name in (*paper.TABLE_4[0], "hawkes", "cell-mean")
    }
    forecasts["cell-mean × 3"] = [mj.Forecast.from_mean(3 * forecasts["cell-mean"][0].mean)]
    reference = tail_crps(forecasts["nb-glm"][0], static.y).mean(0)
    block = int(np.ceil(np.cbrt(len(reference))))
    rows = []
    for name, seeds in forecasts.items():
        chosen = [mj.crps(seed, static.y)[static.y >= TAIL].mean() for seed in seeds]
        weekly = np.mean([tail_crps(seed, static.y) for seed in seeds], (0, 1))
        gain = block_bootstrap(reference - weekly, np.ones(len(weekly)), block_steps=block)
        interval = f"{gain.value:.5f} ({gain.low:.5f} to {gain.high:.5f})"
        rows.append((name, span(chosen, 2), f"{weekly.mean():.5f}", interval))
    header = "Model", f"CRPS where Y ≥ {TAIL}", "Tail CRPS, all rows", "Its gain over nb-glm"
    show("The tail, scored in two ways", header, rows)


def table_5(static: StaticSplit) -> None:
    queen = static.counts.substrate.adjacency(corners=True)
    rows = []
    for name in (*paper.TABLE_5, NET, POISSON_NET, "hawkes"):
        residuals = static.by_seed(name, mj.pearson_residuals)
        tests = [astuple(mj.morans_i(seed, queen)) for seed in residuals]
        ours = beside(np.mean(tests, axis=0), paper.TABLE_5.get(name), 3)
        rows.append((name, *ours, f"{np.min(tests, axis=0)[2]:.3f}" if len(tests) > 1 else ""))
    show("Table 5: Moran's I", ("Model", "I", "z", "p", "Least p over seeds"), rows)


def table_6(static: StaticSplit) -> None:
    columns = "mean", "median", "q10", "q90"
    rows, with_priors = [], []
    for label, prior in PRIORS.items():
        model = replace(STATIC_NET, overdispersion_prior=prior)
        audit = mj.audit_dispersion(model, static.counts, holdout=static.y.shape[1], seeds=SEEDS)
        values = np.array([[seed[column] for column in columns] for seed in audit])
        summary = {"mean": values.mean(0), "SD": values.std(0, ddof=1)}
        log_score = span([seed["log_score"] for seed in audit], 4)
        with_priors.append((label, *map("{:.2f} ± {:.2f}".format, *summary.values()), log_score))
        if prior is None:
            rows += [(seed, *beside(row, None, 2)) for seed, row in zip(SEEDS, values, strict=True)]
            rows += [(name, *beside(row, paper.TABLE_6[name], 2)) for name, row in summary.items()]
    show("Table 6: α over seeds", ("Seed", *columns), rows)
    show("A gamma prior on α: mean ± SD over seeds", ("Prior", *columns, "Log score"), with_priors)


def main() -> None:
    try:
        counts = central_asia()
    except Skipped as reason:
        sys.exit(str(reason))
    static = StaticSplit(counts)
    catalogue(static)
    table_1(static)
    table_2(counts)
    for table in (table_3, table_4, tail, table_5, table_6):
        table(static)


if __name__ == "__main__":
    main()
