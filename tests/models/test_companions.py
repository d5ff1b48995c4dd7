"""What every companion forecaster promises."""

import dataclasses
import json
import logging
from dataclasses import replace

import jax
import numpy as np
import pytest

from motac_jax.data.counts import Counts
from motac_jax.models.earthquakes.earthquake_net import EarthquakeNet
from motac_jax.models.earthquakes.glm import GLMForecaster
from motac_jax.models.earthquakes.omori import OmoriForecaster
from motac_jax.models.etas_forecast import ETASForecaster
from motac_jax.models.forecaster import Forecaster
from motac_jax.models.hotspot import HotspotForecaster
from motac_jax.support.errors import InputError, UnsupportedError

MODELS = {
    "hotspot": HotspotForecaster(),
    "etas-em": ETASForecaster(),
    "omori-etas": OmoriForecaster(),
    "poisson-glm": GLMForecaster(family="poisson"),
    "nb-glm": GLMForecaster(),
    "neural-poisson": EarthquakeNet(family="poisson"),
    "earthquake-net": EarthquakeNet(),
}


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def fitted(name, catalogue):
    return MODELS[name].fit(catalogue.window(0, 190))


def chances(model, past):
    return model.forecast(past, 1, key=jax.random.key(0)).p_any


def is_plain(value):
    if dataclasses.is_dataclass(value):
        return value.__dataclass_params__.frozen and is_plain(vars(value))
    if isinstance(value, dict | tuple):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    return type(value) in (type(None), bool, int, float, str, np.ndarray)


def test_a_fit_is_plain_data_and_describes_itself(fitted):
    assert isinstance(fitted, Forecaster)
    assert is_plain(fitted)
    described = json.loads(json.dumps(fitted.describe(), allow_nan=False))
    assert described["converged"] is True
    assert described.keys() == {"converged", "log_likelihood", "parameters", "findings"}


@pytest.mark.parametrize("lacks", ["nothing", "magnitudes", "log", "calendar"])
def test_every_cell_has_some_chance_whatever_the_data_lacks(name, catalogue, lacks):
    counts = {
        "nothing": catalogue,
        "magnitudes": replace(catalogue, log=replace(catalogue.log, magnitude=None)),
        "log": replace(catalogue, log=None),
        "calendar": Counts(catalogue.values, catalogue.substrate),
    }[lacks]
    model = MODELS[name].fit(counts)
    for past in (counts, counts.window(0, 3), counts.window(0, 0)):
        chance = chances(model, past)
        assert chance.shape == (6, 1)
        assert np.all((chance > 0) & (chance < 1))
    said = " ".join(model.describe()["findings"])
    assert ("no magnitudes" in said) == (lacks != "nothing" and name not in ("hotspot", "etas-em"))


def test_unobserved_steps_at_the_end_change_nothing(name, fitted, catalogue):
    masked = MODELS[name].fit(replace(catalogue, observed=np.arange(200) < 190))
    np.testing.assert_allclose(chances(masked, catalogue), chances(fitted, catalogue), 1e-3)


def test_a_longer_window_compiles_nothing(fitted, catalogue, caplog):
    chances(fitted, catalogue.window(0, 190))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        chances(fitted.fit(catalogue.window(0, 193)), catalogue)
        assert not caplog.records
        jax.jit(lambda: 0)()
        assert caplog.records


def test_a_longer_horizon_is_given_or_refused(name, fitted, catalogue):
    if name == "etas-em":
        assert fitted.forecast(catalogue, 3).shape == (6, 3)
    else:
        with pytest.raises(UnsupportedError, match=f"{name} forecasts 1 step.*--horizon 1"):
            fitted.forecast(catalogue, 3)


def test_misuse_is_named(name, catalogue):
    with pytest.raises(InputError, match="not fitted"):
        chances(MODELS[name], catalogue)
    with pytest.raises(InputError, match="takes Counts"):
        MODELS[name].fit(catalogue.values)
    with pytest.raises(InputError, match="needs an event"):
        MODELS[name].fit(Counts(0 * catalogue.values, catalogue.substrate))
