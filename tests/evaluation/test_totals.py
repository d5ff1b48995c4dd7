from dataclasses import dataclass, field, replace

import geopandas
import numpy as np
import pytest
import scoringrules
import shapely
from scipy import stats

import motac_jax as mj
from motac_jax.evaluation.totals import default_districts, sum_scores

LON, LAT = (x.ravel() for x in np.meshgrid(np.arange(6) + 0.5, np.arange(4) + 0.5))
GRID = mj.Substrate.from_points(LON, LAT, cell_degrees=1)
DAILY = mj.TimeAxis("2024-01-01")
RATE, SHAPE = 8.0, 10.0


def shocked(rng, size):
    """Poisson counts at `RATE` times a gamma shock that the cells of a step share."""
    *paths, _, steps = size
    return rng.poisson(RATE * rng.gamma(SHAPE, 1 / SHAPE, (*paths, 1, steps)), size)


@dataclass(frozen=True)
class Shocked:
    """The truth about `shocked` counts, with or without the paths that show the shock."""

    n_paths: int = 200
    asked: list = field(default_factory=list)

    def fit(self, past):
        return self

    def forecast(self, past, horizon, *, key=None):
        self.asked.append((past.n_steps, horizon))
        mean, rng = np.full((past.n_cells, horizon), RATE), np.random.default_rng(past.n_steps)
        samples = shocked(rng, (self.n_paths, *mean.shape)) if self.n_paths else None
        return mj.Forecast(mean, mean[None], np.array(SHAPE), samples)


class Following(Shocked):
    def follow(self, past, steps):
        while True:
            yield mj.Forecast.from_mean(np.full((past.n_cells, 1), RATE), np.array(SHAPE))

    def on_straight_lines(self, counts):
        return Following()


@pytest.fixture(scope="module")
def counts():
    return mj.Counts(shocked(np.random.default_rng(10**6), (24, 500)), GRID, DAILY)


def test_the_weighted_interval_score_is_brachers():
    rng, alpha = np.random.default_rng(0), np.r_[0.02, 0.05, np.arange(1, 10) / 10]
    draws, y = rng.poisson(30, (333, 40)), rng.poisson(35, 40)
    median, lower, upper = (
        np.quantile(draws, q, axis=0, method="inverted_cdf").T
        for q in (0.5, alpha / 2, 1 - alpha / 2)
    )
    intervals = scoringrules.interval_score(1.0 * y, 1.0 * lower, 1.0 * upper, alpha)
    expected = (np.abs(y - median) / 2 + intervals @ (alpha / 2)) / (len(alpha) + 0.5)
    np.testing.assert_allclose(sum_scores(draws, y, 0.9)["wis"], expected)


@pytest.mark.parametrize(("rate", "n_draws"), [(0.05, 200), (3, 5), (500, 1), (500, 50)])
def test_coverage_is_fair_to_small_counts_and_few_paths(rate, n_draws):
    y, *draws = np.random.default_rng(0).poisson(rate, (1 + n_draws, 20_000))
    found = sum_scores(np.array(draws), y, 0.8)
    shares = [found[name].mean() for name in ("below", "coverage", "above")]
    np.testing.assert_allclose(shares, [0.1, 0.8, 0.1], atol=0.01)  # 3.5 standard errors


def test_the_table_matches_a_plain_loop_that_skips_unobserved_counts(counts):
    seen = np.random.default_rng(1).random((24, 130)) > 0.1
    seen[:, 110], seen[:12, 115] = False, False
    part = replace(counts.window(0, 130), observed=seen)
    part = replace(part, values=np.where(seen, part.values, 999))
    halves = geopandas.GeoSeries([shapely.box(0, 0, 6, 2), shapely.box(0, 2, 6, 3)], crs=4326)
    districts = mj.read_districts(geopandas.GeoDataFrame(geometry=halves), GRID)
    result = mj.backtest(part, {"m": Shocked()}, holdout=30, horizon=10, districts=districts)
    places = {"total": [LAT > 0], "district": [LAT < 2, (LAT > 2) & (LAT < 3)]}
    table = result.totals.filter(model="m")
    assert table.select("level", "span").rows() == [(x, n) for x in places for n in (1, 7, 10)]
    for row in table.to_dicts():
        span, found = row["span"], []
        for origin in range(100, 131 - span):
            paths = Shocked().forecast(part.window(0, origin), 10).samples[..., :span]
            for cells in places[row["level"]]:
                if (used := seen[:, origin : origin + span] & cells[:, None]).any():
                    y, draws = (
                        part.values[:, origin : origin + span][used].sum(),
                        paths[:, used].sum(1),
                    )
                    low, high = (draws < y).sum() / 201, ((draws <= y).sum() + 1) / 201
                    held = np.diff(np.clip([low, high], 0.05, 0.95))[0] / (high - low)
                    found.append((y, held, sum_scores(draws[:, None], y[None], 0.9)["wis"][0]))
        assert row["n"] == len(found)
        assert [row["observed"], row["coverage"], row["wis"]] == pytest.approx(np.mean(found, 0))


@pytest.mark.slow
def test_only_the_sums_show_a_forecast_that_misses_a_shared_shock(counts):
    models = {"blind": Shocked(n_paths=0), "true": Shocked(), "last": mj.Persistence()}
    result = mj.backtest(counts, models, holdout=300, horizon=7)
    failed = {name: [x.name for x in result.checks_of(name) if not x.passed] for name in models}
    assert failed == {
        "blind": ["intervals for the whole area", "intervals for districts"],
        "true": [],
        "last": [],
    }
    assert "last" not in result.totals["model"]
    # The total's true variance, against that of independent counts
    ratio = (1 + 24 * RATE / SHAPE) / (1 + RATE / SHAPE)
    held = result.totals.filter(model="blind", level="total", span=1)["coverage"].item()
    assert held == pytest.approx(2 * stats.norm.cdf(1.645 / ratio**0.5) - 1, abs=0.085)


@pytest.mark.slow
def test_a_lead_is_not_good_news_when_a_check_fails(counts):
    true, blind = (mj.backtest(counts, {"m": Shocked(n_paths=n)}, holdout=300) for n in (200, 0))
    assert true.verdict.lead == blind.verdict.lead
    assert (true.verdict.tone, blind.verdict.tone) == ("good", "neutral")
    assert "but it failed" in blind.verdict.headline
    assert "intervals for the whole area" in blind.verdict.details[0]
    assert "--horizon 28" in " ".join(str(blind).split())
    found = blind.to_dict()
    assert found["totals"] == blind.totals.to_dicts()
    assert [x["passed"] for x in found["checks"]] == [x.passed for x in blind.checks]


@pytest.mark.slow
def test_overlapping_sums_of_a_right_forecast_seldom_fail():
    @dataclass(frozen=True)
    class Steady(Shocked):
        def forecast(self, past, horizon, *, key=None):
            mean, rng = np.full((2, horizon), RATE), np.random.default_rng(past.n_steps)
            return mj.Forecast(mean, samples=shocked(rng, (100, 2, horizon)))

    pair, fails = mj.Substrate.from_travel_times(np.zeros((2, 2))), 0
    quick = dict.fromkeys(("seasonal-mean", "moving-average"), mj.Persistence())
    for seed in range(12):
        y = mj.Counts(shocked(np.random.default_rng(10**6 + seed), (2, 50)), pair, DAILY)
        result = mj.backtest(y, quick | {"m": Steady()}, holdout=40, horizon=7)
        fails += not all(check.passed for check in result.checks_of("m"))
        week = result.totals.filter(model="m", level="total", span=7).row(0, named=True)
        assert (week["n"], week["independent"]) == (34, pytest.approx(1 + 33 / 7))
    assert fails <= 2


def test_one_step_sums_come_from_a_few_forecasts_with_paths(counts):
    result = mj.backtest(counts, {"m": (model := Following())}, holdout=420)
    origins, horizons = np.array(model.asked).T
    assert (len(origins), set(horizons)) == (60, {1})
    assert np.diff(origins).max() < 14
    assert np.bincount(origins % 7).min() >= 6
    assert result.totals.filter(model="m", level="total")["coverage"].item() > 0.78
    assert result.last_fits["m-straight-line"].asked == []
    assert "m-straight-line" not in result.totals["model"]


@pytest.mark.parametrize(
    ("step", "horizon", "spans"),
    [("1d", 30, [1, 7, 28, 30]), ("12h", 14, [1, 14]), ("1w", 6, [1, 4, 6]), ("1mo", 3, [1, 3])],
)
def test_spans_go_as_far_as_the_horizon(counts, step, horizon, spans):
    part = replace(counts.window(0, 80), axis=mj.TimeAxis("2024-01-01", step))
    result = mj.backtest(part, holdout=30, horizon=horizon, stride=15)
    assert result.totals.filter(model="cell-mean", level="total")["span"].to_list() == spans


def test_default_districts_are_blocks_of_equal_counts(counts):
    even = replace(counts, values=np.ones((24, 500)))
    np.testing.assert_array_equal(default_districts(even), 3 * (LAT // 1) + LON // 2)
    nowhere = mj.Substrate.from_travel_times(np.zeros((24, 24)))
    np.testing.assert_array_equal(
        default_districts(replace(even, substrate=nowhere)), np.arange(24) // 2
    )


def test_unusable_samples_and_foreign_districts_are_explained(counts):
    class Flat(Shocked):
        def forecast(self, past, horizon, *, key):
            return replace(super().forecast(past, horizon), samples=np.ones(3))

    assert "samples must be counts" in mj.backtest(counts, {"m": Flat()}, holdout=2).warnings[0]
    with pytest.raises(mj.InputError, match="read_districts"):
        mj.backtest(counts, holdout=2, districts="wards.gpkg")
