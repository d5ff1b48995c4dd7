"""Figures from rerunning the code of Alim (2026) on its catalogue."""

from itertools import pairwise

import numpy as np
import pytest

from motac_jax.data.binning import bin_events
from motac_jax.evaluation.diagnostics import likelihood_ratio_test, morans_i, pearson_residuals
from motac_jax.evaluation.scores import poisson_deviance
from motac_jax.models.baselines import Persistence
from motac_jax.models.earthquakes.earthquake_net import EarthquakeNet
from motac_jax.models.earthquakes.features import training_panel
from motac_jax.models.earthquakes.glm import GLMForecaster
from motac_jax.models.earthquakes.magnitudes import b_value, completeness_magnitude
from motac_jax.probability.forecast import Forecast
from motac_jax.reading.events import read_events
from motac_jax.substrate.substrate import Substrate


@pytest.fixture(scope="module")
def counts(shared_data):
    events = read_events(shared_data / "earthquakes" / "usgs_central_asia.csv")
    cells = Substrate.from_points(events.lon, events.lat, cell_degrees=3, bbox=(65, 38, 85, 45))
    return bin_events(events, cells, step="1w")


def weekly_means(model, counts, start, stop):
    return np.hstack([model.forecast(counts.window(0, t), 1).mean for t in range(start, stop)])


def test_the_panel_and_the_magnitudes(counts):
    panel = training_panel("test", counts, "enhanced")
    assert (counts.shape, panel.x.shape, panel.y.sum()) == ((17, 731), (12_223, 7), 1589)
    assert counts.axis.times(731 - 144) == np.datetime64("2021-03-29")
    assert completeness_magnitude(counts.log.magnitude) == 4.5
    b, _, n = b_value(counts.log.magnitude)
    assert (round(b, 3), n) == (1.424, 722)


def test_the_glms_on_the_static_split(counts):
    split, y = 731 - 144, counts.values[:, -144:]
    models = [
        GLMForecaster(family=family, features=features).fit(counts.window(0, split))
        for features in ("baseline", "enhanced")
        for family in ("poisson", "negbin")
    ]
    means = [weekly_means(model, counts, split, 731) for model in (Persistence(), *models)]
    mpd = [round(poisson_deviance(mean, y).mean(), 4) for mean in means]
    assert mpd == [4.1551, 0.6466, 0.6419, 0.5908, 0.5917]
    log_likelihoods = [model.log_likelihood for model in models[2:]]
    assert np.round(log_likelihoods, 3).tolist() == [-3662.927, -3252.821]
    assert round(1 / models[3].dispersion, 3) == 2.982
    assert round(likelihood_ratio_test(*log_likelihoods).statistic, 2) == 820.21
    queen = counts.substrate.adjacency(corners=True)
    for model, mean, expected in zip(models[2:], means[3:], (-0.053, -0.087), strict=True):
        residuals = pearson_residuals(Forecast.from_mean(mean, model.dispersion), y)
        assert round(morans_i(residuals, queen).statistic, 3) == expected


@pytest.mark.slow
def test_the_walk_forward_deviances(counts):
    years = counts.axis.times(np.arange(731)).astype("datetime64[Y]").astype(int) + 1970
    mpd = []
    for start, stop in pairwise(np.searchsorted(years, range(2018, 2025))):
        models = [m.fit(counts.window(0, start)) for m in (GLMForecaster(), EarthquakeNet())]
        means = [weekly_means(model, counts, start, stop) for model in models]
        mpd.append(poisson_deviance(means, counts.values[:, start:stop]).mean((1, 2)))
    glm, network = np.mean(mpd, axis=0)
    assert round(glm, 3) == 0.549
    assert network <= 0.502
