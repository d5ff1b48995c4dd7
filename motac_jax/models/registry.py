"""The built-in forecasters by name. Importing this loads none of them."""

import importlib
from typing import TYPE_CHECKING, Any

from motac_jax.support.errors import InputError

if TYPE_CHECKING:
    from motac_jax.models.forecaster import Forecaster

_MODELS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "hawkes": ("hawkes", "HawkesForecaster", {}),
    "cell-mean": ("baselines", "CellMean", {}),
    "seasonal-mean": ("baselines", "SeasonalMean", {}),
    "moving-average": ("moving_average", "MovingAverage", {}),
    "persistence": ("baselines", "Persistence", {}),
    "hotspot": ("hotspot", "HotspotForecaster", {}),
    "etas-em": ("etas_forecast", "ETASForecaster", {}),
    "omori-etas": ("earthquakes.omori", "OmoriForecaster", {}),
    "poisson-glm": ("earthquakes.glm", "GLMForecaster", {"family": "poisson"}),
    "nb-glm": ("earthquakes.glm", "GLMForecaster", {"family": "negbin"}),
    "neural-poisson": ("earthquakes.earthquake_net", "EarthquakeNet", {"family": "poisson"}),
    "earthquake-net": ("earthquakes.earthquake_net", "EarthquakeNet", {"family": "negbin"}),
}

MODEL_NAMES = tuple(_MODELS)


def check_model_name(name: str) -> str:
    """`name`, if it is that of a built-in model."""
    if name not in _MODELS:
        raise InputError(f"there is no model {name!r}; choose from {', '.join(_MODELS)}")
    return name


def forecaster_class(name: str) -> type:
    """The class behind a name."""
    module, class_name, _ = _MODELS[check_model_name(name)]
    return getattr(importlib.import_module(f"motac_jax.models.{module}"), class_name)


def make_forecaster(name: str, **options: Any) -> "Forecaster":
    """An unfitted forecaster by its command-line name, such as "hawkes" or "nb-glm".

    Args:
        name: The model.
        **options: Keywords of its class.
    """
    return forecaster_class(name)(**_MODELS[name][2] | options)
