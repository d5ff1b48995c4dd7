"""Last steps that are still coming in, real falls, outages, and steps that a record cuts."""

import numpy as np
import pandas as pd
import pytest

import motac_jax as mj
from motac_jax.data.completeness import marked_incomplete
from motac_jax.data.counts import completeness_of

PLACES = mj.Substrate.from_names(list("abcd"))
WEEKDAYS = np.array([1, 1, 1, 1, 1.2, 0.5, 0.3])


def rates(seed, n=300, spread=0.03):
    """Synthetic: 400 a day in four places, with a wandering level and quiet weekends."""
    noise = np.random.default_rng(seed).normal(0, spread, n + 29)
    level = np.exp(np.convolve(noise, 0.85 ** np.arange(30), "valid"))
    return np.full((4, 1), 100) * level * np.resize(np.roll(WEEKDAYS, seed), n)


def judged(means, seed=0, step="1d", **axis):
    y = np.random.default_rng(seed).poisson(means)
    return marked_incomplete(mj.Counts(y, PLACES, mj.TimeAxis("2024-01-01", step, **axis)))


@pytest.mark.parametrize("seed", range(7))
@pytest.mark.parametrize("late", [[0.7, 0.4, 0.15], [0.3], [0.7, 0.6, 0.5, 0.3, 0.1, 0]])
def test_late_last_days_are_incomplete(seed, late):
    share = np.r_[np.ones(300 - len(late)), late]
    counts = judged(rates(seed) * share, seed)
    np.testing.assert_allclose(completeness_of(counts)[0], share, atol=0.3)
    assert completeness_of(counts)[0, -1] == pytest.approx(late[-1], rel=0.5)
    assert "--complete" in counts.notes[-1]


@pytest.mark.parametrize("spread", [0, 0.03, 0.3])
def test_complete_records_are_seldom_marked(spread):
    marked = [judged(rates(i, 40 + 3 * i, spread) / (1 + i % 50), i).notes for i in range(100)]
    assert sum(map(bool, marked)) <= 2


@pytest.mark.parametrize(
    "fall",
    [
        0.85 ** np.arange(12),
        np.full(5, 0.5),
        np.full(10, 0.1),
        np.r_[1.3 ** np.arange(8), np.full(12, 8), 4, 1.2],
    ],
    ids=["long", "levelled", "deep and long", "an outbreak ends"],
)
def test_a_real_fall_is_kept(fall):
    assert judged(rates(0) * np.r_[np.ones(300 - len(fall)), fall]).observed is None


@pytest.mark.parametrize(("scale", "stretches"), [(1, [(50, 51), (90, 120)]), (0.005, [(90, 130)])])
def test_silences_that_chance_cannot_explain_are_outages(scale, stretches):
    share = np.ones(300)
    for start, stop in stretches:
        share[start:stop] = 0
    counts = judged(rates(0) * scale * share)
    assert (completeness_of(counts)[0] != share).sum() <= 3 * (scale < 1)
    assert "outage" in counts.notes[0]


def test_one_places_outage():
    share = np.ones((4, 300))
    share[2, 100:110] = 0
    counts = judged(rates(0) * share)
    np.testing.assert_array_equal(counts.observed, share)
    assert "no event in 'c' from 2024-04-10 until 2024-04-20" in counts.notes[0]


def test_silences_that_are_no_outages():
    days = np.arange(300)
    assert judged(rates(0) * (days % 7 < 5)).observed is None
    assert judged(rates(0) * (days != 100), holidays=["2024-04-10"]).observed is None
    seasons = np.exp(9 * np.sin(2 * np.pi * days / 52) - 6)
    assert judged(np.ones((4, 1)) * seasons, step="1w").observed is None
    for seed in range(20):
        bursts = np.random.default_rng(seed).gamma(0.5, 20, 300)
        assert judged(np.ones((4, 1)) * bursts, seed).observed is None


def test_the_user_can_overrule_it():
    y = np.random.default_rng(0).poisson(rates(0)[0] * np.r_[np.ones(299), 0.1])
    table = pd.DataFrame({"date": pd.date_range("2024", periods=300), "area": "a", "count": y})
    events = mj.read_events(table)
    assert not mj.bin_events(events, PLACES).mask[-1]
    assert mj.bin_events(events, PLACES, complete=True).observed is None


def test_a_cut_step_has_the_share_of_events_that_its_days_usually_have():
    y = np.random.default_rng(0).poisson(50 * np.resize(WEEKDAYS, 7 * 30 + 5))
    dates = pd.date_range("2024-01-01", periods=len(y))[2:].repeat(y[2:])
    counts = mj.bin_events(
        mj.read_events(pd.DataFrame({"date": dates, "x": "a"}), area="x"), PLACES, "1w"
    )
    expected = np.r_[4 / 6, np.ones(29), 5.2 / 6]
    np.testing.assert_allclose(counts.completeness, expected, atol=0.015)
    np.testing.assert_array_equal(counts.observed, expected == 1)
