import json
import math
from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import motac_jax as mj
from motac_jax.evaluation.alerts import paths
from motac_jax.evaluation.alerts import scan as scanning
from motac_jax.evaluation.alerts.scan import Moments, scan
from motac_jax.evaluation.alerts.zones import Zones, ladder
from motac_jax.models.by_type import ByType

KEY = jax.random.key(0)
LINE = 60.0 * np.abs(np.arange(12)[:, None] - np.arange(12))
STREET = mj.Substrate.from_travel_times(LINE, cutoff_s=120)
DAYS = mj.TimeAxis("2024-01-01")


@dataclass(frozen=True)
class Known:
    """Counts at these `rates`, times a shared lognormal `shock` and each cell's own gamma."""

    rates: np.ndarray
    shock: float = 0.0
    kappa: float = 1e9

    def fit(self, past):
        return self

    def draw(self, rng, n, horizon):
        shape = n, len(self.rates), horizon
        shared = rng.lognormal(-(self.shock**2) / 2, self.shock, (n, 1, horizon))
        own = rng.gamma(self.kappa, 1 / self.kappa, shape)
        return rng.poisson(self.rates[:, None] * shared * own)

    def forecast(self, past, horizon, *, key):
        rng = np.random.default_rng(jax.random.key_data(key).tolist())
        return mj.Forecast(
            np.outer(self.rates, np.ones(horizon)), samples=self.draw(rng, 300, horizon)
        )


class Giving:
    """A forecaster that is one function of the history and the horizon."""

    def __init__(self, function):
        self.function = function

    def fit(self, past):
        return self

    def forecast(self, past, horizon, *, key):
        return self.function(past, horizon)


STEADY = Known(np.full(12, 2.0))


def flat(n_steps=10, cells=STREET, axis=DAYS, **options):
    return mj.Counts(np.full((cells.n_cells, n_steps), 2), cells, axis, **options)


def raised(counts, *clusters):
    y = counts.values.astype(int)
    for cells, n_steps, count in clusters:
        y[cells, -n_steps:] = count
    return replace(counts, values=y)


def by_loop(d, y, score):
    """The highest `score(cells, length)` of `(cells, steps)` counts, over zones and windows."""
    zones = [list(range(len(d)))]
    for row in d:
        near = [k for k in sorted(range(len(d)), key=lambda k: row[k]) if np.isfinite(row[k])]
        zones += [near[:size] for size in range(1, len(near) + 1)]
    return max(score(zone, n, y) for zone in zones for n in range(1, y.shape[1] + 1))


@pytest.mark.parametrize("shared", [0, 0.2])
def test_highest_scores_match_a_loop_over_zones_and_windows(shared, monkeypatch):
    monkeypatch.setattr(scanning, "_VALUES_AT_ONCE", 50)
    rng = np.random.default_rng(0)
    d = np.where(rng.random((7, 7)) < 0.6, rng.uniform(1, 100, (7, 7)), np.inf)
    np.fill_diagonal(d, 0)
    mean = rng.gamma(2, 1, (7, 3))
    y = rng.poisson(mean * rng.gamma(1, 1.5, (6, 7, 1)))

    def score(zone, n, y):
        c, b = y[zone, -n:].sum(), mean[zone, -n:].sum()
        if c < 2 or c <= b + 2 * math.sqrt(b + shared * b**2):
            return 0
        if not shared:
            return c * math.log(c / b) + b - c

        def log_likelihood(rise):  # with a gamma factor that all cells share integrated out
            total = mean[:, -n:].sum() + (rise - 1) * b
            return c * math.log(rise) - (y[:, -n:].sum() + 1 / shared) * math.log(
                total + 1 / shared
            )

        best = optimize.minimize_scalar(lambda q: -log_likelihood(q), bounds=(1, 100))
        return max(-best.fun - log_likelihood(1), 0)

    sums = y[..., ::-1].cumsum(-1).transpose(1, 2, 0).astype(np.uint16)
    moments = Moments(mean[:, ::-1].cumsum(1), np.zeros((7, 3)), np.full(3, shared))
    clusters, highest = scan(Zones.of(mj.Substrate.from_travel_times(d)), moments, sums)
    wanted = [by_loop(d, each, score) for each in y]
    assert min(wanted) > 0
    np.testing.assert_allclose([clusters.score.max(), *highest], wanted, rtol=1e-5)


def test_an_overdispersed_place_has_the_negative_binomial_score():
    zones = Zones.of(mj.Substrate.from_names(["Only"]))
    moments = Moments(np.array([[10.0]]), np.array([[25.0]]), np.zeros(1))
    [score] = scan(zones, moments, np.array([[[40, 0]]]))[0].score
    assert score == pytest.approx(-np.diff(stats.nbinom.logpmf(40, 4, [4 / 44, 4 / 14]))[0])


def test_moments_tell_shared_shocks_from_each_cells_own():
    rates = np.array([5.0, 20, 50, 10])
    drawn = Known(rates, 0.3, 10).draw(np.random.default_rng(0), 100_000, 1)
    moments = Moments.of(rates[:, None], drawn.transpose(1, 2, 0))
    assert moments.shared == pytest.approx(np.expm1(0.09), rel=0.03)
    assert moments.excess[:, 0] == pytest.approx(rates**2 * np.exp(0.09) / 10, rel=0.1)


def test_sizes_are_all_there_at_first_and_then_a_tenth_apart():
    assert ladder(12).tolist() == list(range(1, 13))
    sizes = ladder(500)
    assert len(sizes) < 60
    assert (sizes[-1], (sizes[12:] / sizes[11:-1]).max() < 1.16) == (500, True)


def test_clusters_are_named_dated_and_apart():
    counts = raised(flat(), ([2, 3, 4], 2, 12), ([9], 3, 9))
    first, second = alerts = mj.find_alerts(STEADY, counts, 7, key=KEY)
    assert (first.cells, first.places) == ((3, 2, 4), ("Cell 3", "Cell 2", "Cell 4"))
    assert (first.steps, first.dates) == (range(8, 10), ("2024-01-09", "2024-01-10"))
    assert (first.start, first.end) == ("2024-01-09T00:00:00", "2024-01-11T00:00:00")
    assert (first.observed, first.expected, first.p_value, first.type) == (72, 12, 0.001, None)
    assert (second.cells, second.steps, second.observed) == ((9,), range(7, 10), 27)
    assert (alerts.steps, alerts.n_paths) == (range(3, 10), 999)
    assert alerts == mj.find_alerts(STEADY, counts, 7, key=KEY)
    assert alerts == mj.Alerts.from_dict(json.loads(json.dumps(alerts.to_dict())))
    assert not mj.find_alerts(STEADY, flat(), 7, key=KEY)


def test_one_places_p_value_is_its_tail_probability():
    counts = mj.Counts([[2, 7]], mj.Substrate.from_names(["Only"]))
    negbin = Giving(lambda past, n: mj.Forecast.from_mean(np.full((1, n), 2.0), np.array(4.0)))
    [alert] = mj.find_alerts(negbin, counts, 1, key=KEY, n_paths=39_999)
    assert alert.p_value == pytest.approx(stats.nbinom.sf(6, 4, 4 / 6), abs=0.002)
    assert (alert.start, alert.dates, alert.places) == (None, (), ("Only",))
    assert not mj.find_alerts(negbin, counts, 1, key=KEY, level=0.005)


def test_quiet_weeks_have_alerts_at_the_level_and_a_small_place_is_not_drowned_out():
    model, rng = Known(np.geomspace(2, 2000, 12), 0.3, 30), np.random.default_rng(0)
    cells = mj.Substrate.from_names(list("ABCDEFGHIJKL"))
    options = {"level": 0.2, "n_paths": 99}
    alerted = [
        bool(mj.find_alerts(model, mj.Counts(y, cells), 2, key=jax.random.key(n), **options))
        for n, y in enumerate(model.draw(rng, 200, 3))
    ]
    assert stats.binomtest(sum(alerted), 200, 0.2).pvalue > 0.001
    # A busy day everywhere, on which the largest place is 1,000 over and the smallest 20.
    y = np.outer(model.rates, [1, 1.5]).round()
    y[0, 1] = 22
    assert [x.places for x in mj.find_alerts(model, mj.Counts(y, cells), 1, key=KEY)] == [("A",)]


def test_an_outbreak_in_an_overdispersed_place_does_not_take_in_its_neighbours():
    model = Known(np.where(np.arange(12) == 5, 20.0, 2.0), kappa=2)
    [alert] = mj.find_alerts(model, raised(flat(), ([5], 3, 20), ([5], 1, 900)), 3, key=KEY)
    assert (alert.cells, alert.steps) == ((5,), range(9, 10))


def test_a_rise_everywhere_is_one_alert_and_a_fall_elsewhere_is_none():
    model = Known(np.full(12, 50.0), 0.1)
    [alert] = mj.find_alerts(model, raised(flat(), (slice(None), 1, 100)), 1, key=KEY)
    assert (alert.is_whole_area, alert.observed, alert.expected) == (True, 1200, 600)
    assert not mj.find_alerts(model, raised(flat(), ([5], 1, 55)), 1, key=KEY)


def test_unobserved_counts_play_no_part_and_partial_ones_meet_thinned_paths():
    seen = np.ones((12, 10), bool)
    seen[5], seen[:, -1] = False, False
    counts = raised(flat(observed=seen), ([5], 3, 50), ([1], 1, 50))
    alerts = mj.find_alerts(STEADY, counts, 4, key=KEY)
    assert (len(alerts), alerts.steps) == (0, range(6, 9))
    assert not mj.find_alerts(STEADY, counts, 1, key=KEY).steps

    busy, share = Known(np.full(12, 20.0)), np.r_[np.ones(9), 0.1]
    [alert] = mj.find_alerts(busy, raised(flat(completeness=share), ([7], 1, 15)), 1, key=KEY)
    assert (alert.cells, alert.observed, alert.expected) == ((7,), 15, pytest.approx(2))
    assert not mj.find_alerts(busy, raised(flat(completeness=share), ([7], 1, 5)), 1, key=KEY)


def test_types_are_scanned_apart_and_together_against_one_null():
    def found(theft, fire):
        types = {"theft": raised(flat(60), *theft), "fire": raised(flat(60), *fire)}
        counts = mj.Counts.of_types(types)
        fitted = ByType(mj.CellMean()).fit(counts.window(0, 59))
        return mj.find_alerts(fitted, counts, 1, key=KEY, level=0.5)

    alerts = found([([1], 1, 25), ([6], 1, 12)], [([6], 1, 12), ([10], 1, 11)])
    assert [(x.type, x.cells, x.observed) for x in alerts] == [
        ("theft", (1,), 25),
        (None, (6,), 24),
        ("fire", (10,), 11),
    ]
    weak = raised(flat(60), ([4], 1, 8))
    [alone] = mj.find_alerts(STEADY, weak, 1, key=KEY, level=0.5)
    assert found([([4], 1, 8)], [])[0].p_value > 1.5 * alone.p_value


def test_of_many_new_steps_the_recent_ones_are_forecast_from_just_before_them():
    asked = []

    def poisson(past, horizon):
        asked.append((past.n_steps, horizon))
        return mj.Forecast.from_mean(np.full((12, horizon), 2.0))

    assert mj.find_alerts(Giving(poisson), flat(400), 365, key=KEY).steps == range(386, 400)
    weeks = flat(60, axis=mj.TimeAxis("2023-12-31", "1w", dated=-1))
    [alert] = mj.find_alerts(Giving(poisson), raised(weeks, ([0], 2, 20)), 52, key=KEY)
    assert alert.dates == ("2025-02-15", "2025-02-22")
    mj.find_alerts(Giving(poisson), weeks, 52, key=KEY, max_steps=9)
    assert asked == [(386, 14), (56, 4), (51, 9)]


def test_paths_drawn_in_small_batches_give_the_same_clusters(monkeypatch):
    counts = raised(flat(60), ([3], 1, 40_000))
    fitted = mj.CellMean(n_paths=3).fit(counts.window(0, 53))
    monkeypatch.setattr(paths, "_VALUES_AT_ONCE", 5000)
    [alert] = mj.find_alerts(fitted, counts, 7, key=KEY)
    assert (alert.cells, alert.observed, alert.p_value) == ((3,), 40_000, 0.001)


def test_a_model_of_one_step_scans_the_last_and_a_rate_of_zero_needs_two_events():
    def one_step(past, horizon):
        if horizon > 1:
            raise mj.UnsupportedError("one step only")
        return mj.Forecast.from_mean(np.r_[0.0, np.full(11, 2)][:, None])

    [alert] = alerts = mj.find_alerts(Giving(one_step), flat(), 7, key=KEY)
    assert (alerts.steps, alert.cells, alert.observed) == (range(9, 10), (0,), 2)
    assert not mj.find_alerts(Giving(one_step), raised(flat(), ([0], 1, 1)), 7, key=KEY)


@pytest.mark.parametrize(
    ("model", "options", "error", "words"),
    [
        (mj.Persistence(), {}, mj.UnsupportedError, "Persistence gives none; use a model"),
        (
            Giving(lambda past, n: mj.Forecast(chance=np.full((12, n), 0.5))),
            {},
            mj.UnsupportedError,
            "need a distribution of counts",
        ),
        (
            Giving(lambda past, n: STEADY.forecast(past, n, key=KEY)),
            {},
            mj.UnsupportedError,
            "gave the same 300 again",
        ),
        (mj.CellMean(), {}, mj.InputError, "not fitted"),
        (mj.RoadHawkes(STREET), {}, mj.InputError, "need a fitted forecaster"),
        (STEADY, {"steps": 10}, mj.InputError, "need a history before them"),
        (STEADY, {"steps": 0}, mj.InputError, "steps must be a whole number"),
        (STEADY, {"level": 5}, mj.InputError, "5% is 0.05"),
        (STEADY, {"level": 0.01, "n_paths": 50}, mj.InputError, "at least 99"),
    ],
)
def test_refusals(model, options, error, words):
    with pytest.raises(error, match=words):
        mj.find_alerts(model, flat(), **{"steps": 3, "key": KEY} | options)
