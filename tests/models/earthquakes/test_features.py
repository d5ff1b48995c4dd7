from dataclasses import replace

import numpy as np
import pytest

from motac_jax.models.earthquakes.features import seismic_features, training_panel
from motac_jax.models.earthquakes.magnitudes import b_value, completeness_magnitude
from motac_jax.support.errors import InputError


def by_definition(counts, magnitude, cell, t):
    step = counts.axis.index(counts.log.time)

    def last(width):
        return magnitude[(counts.log.cell == cell) & (step < t) & (step >= t - width)].tolist()

    strong = step[(counts.log.cell == cell) & (step < t) & (magnitude >= 4.5)]
    return [
        len(last(1)),
        max(last(1), default=0),
        min(last(1), default=0),
        max(last(4), default=0),
        len(last(12)),
        sum(10 ** (1.5 * m) for m in last(8)),
        t - 1 - strong.max() if len(strong) else 500,
    ]


@pytest.mark.parametrize("typical", [4.1, None])
def test_features_follow_their_definition(catalogue, typical):
    recorded = catalogue.log.magnitude.copy()
    recorded[::7] = np.nan
    counts = replace(catalogue, log=replace(catalogue.log, magnitude=recorded))
    magnitude = np.nan_to_num(recorded, nan=typical) if typical else np.full(len(recorded), 4.5)
    expected = np.array(
        [[by_definition(counts, magnitude, cell, t) for cell in range(6)] for t in range(201)]
    ).T
    np.testing.assert_allclose(seismic_features(counts, typical), expected, 1e-12)
    for t in range(201):
        latest = seismic_features(counts.window(0, t), typical, t)
        np.testing.assert_allclose(latest[..., 0], expected[..., t], 1e-12)


def test_a_record_magnitude_is_held_at_the_training_maximum(catalogue):
    x, _, scaling = training_panel("test", catalogue, "enhanced")
    np.testing.assert_allclose([x.mean(0), x.std(0)], [[0] * 7, [1] * 7], atol=1e-10)
    record = replace(catalogue.log, magnitude=np.r_[catalogue.log.magnitude[:-1], 9.0])
    z = scaling.next_step(replace(catalogue, log=record))
    assert z[record.cell[-1], 5] == x[:, 5].max()


def test_magnitudes_that_vanish_or_are_absurd_are_refused(catalogue):
    scaling = training_panel("test", catalogue, "enhanced").scaling
    with pytest.raises(InputError, match="fitted on magnitudes"):
        scaling.next_step(replace(catalogue, log=None))
    absurd = replace(catalogue.log, magnitude=np.r_[catalogue.log.magnitude[:-1], -999])
    with pytest.raises(InputError, match="one is -999"):
        scaling.next_step(replace(catalogue, log=absurd))


def test_the_b_value_of_an_incomplete_catalogue_is_recovered():
    rng = np.random.default_rng(0)
    magnitude = np.round(1.95 + rng.exponential(np.log10(np.e) / 1.1, 400_000), 1)
    detected = magnitude[rng.random(len(magnitude)) < 100.0 ** (magnitude - 3)]
    assert completeness_magnitude([*detected, np.nan]) == 3.2
    b, standard_error, n = b_value(detected)
    assert n == np.sum(detected > 3.15)
    assert abs(b - 1.1) < 3 * standard_error < 0.03
    with pytest.raises(InputError, match="lower completeness"):
        b_value([4.0, 4.0])
