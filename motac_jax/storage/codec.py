"""Our dataclasses to and from JSON values and arrays. Only the classes listed here can be built.

A class's name here and the names of its fields are the file format. Changing either needs a new
format version and a migration.
"""

import dataclasses
import importlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from motac_jax.support.errors import InputError

_CLASSES = {
    "data.time_axis": ("TimeAxis",),
    "substrate.substrate": ("Substrate",),
    "substrate.grid": ("Grid",),
    "data.counts": ("Counts", "EventLog"),
    "hawkes.model": ("RoadHawkes",),
    "hawkes.baseline": ("Baseline",),
    "hawkes.families": ("Poisson", "NegativeBinomial"),
    "hawkes.kernels": ("ExponentialKernel", "SpeedGatedKernel", "NeuralKernel", "TabulatedKernel"),
    "hawkes.lags": ("FixedLags", "GeometricLags", "PowerLawLags", "FreeLags"),
    "models.hawkes": ("HawkesForecaster",),
    "models.baselines": ("CellMean", "SeasonalMean", "Persistence"),
    "models.hotspot": ("HotspotForecaster", "LogisticConfig"),
    "models.etas_forecast": ("ETASForecaster",),
    "models.earthquakes.omori": ("OmoriForecaster",),
    "models.earthquakes.features": ("FeatureScaling",),
    "models.earthquakes.glm": ("GLMForecaster",),
    "models.earthquakes.earthquake_net": ("EarthquakeNet",),
}
MODULES = {name: f"motac_jax.{module}" for module, names in _CLASSES.items() for name in names}


def is_saveable(value: Any) -> bool:
    """Whether `value` is of one of the listed classes, and not of a subclass."""
    return MODULES.get(type(value).__name__) == type(value).__module__


def _saved_fields(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.metadata.get("saved", True)]


class Encoder:
    """Turns objects into JSON values, collecting their arrays. A shared object is written once."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.objects: list[dict[str, Any]] = []
        self._places: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        """A JSON value for `value`."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray | jax.Array):
            self.arrays.append(np.asarray(value))
            return {"array": len(self.arrays) - 1}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple | set | frozenset):
            return {"tuple": [self.encode(item) for item in value]}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        if not is_saveable(value):
            raise InputError(
                f"a {type(value).__name__} cannot be saved: a model file holds numbers and no "
                "code, so only the built-in models fit in one"
            )
        if id(value) not in self._places:
            fields = {
                name.lstrip("_"): self.encode(getattr(value, name)) for name in _saved_fields(value)
            }
            self._places[id(value)] = len(self.objects)
            self.objects.append({"class": type(value).__name__, "fields": fields})
        return {"object": self._places[id(value)]}


class Decoder:
    """The inverse of `Encoder`. An object refers only to those before it."""

    def __init__(
        self, objects: list[dict[str, Any]], read_array: Callable[[int], np.ndarray]
    ) -> None:
        self._read_array = read_array
        self._objects: list[Any] = []
        for entry in objects:
            self._objects.append(self._build(entry["class"], entry["fields"]))

    def decode(self, value: Any) -> Any:
        """The object that a JSON value stands for."""
        match value:
            case {"float": text}:
                return float(text)
            case {"array": number}:
                return self._read_array(number)
            case {"tuple": items}:
                return tuple(map(self.decode, items))
            case {"dict": items}:
                return {key: self.decode(item) for key, item in items.items()}
            case {"object": number}:
                return self._objects[number]
            case list():
                return list(map(self.decode, value))
            case dict():
                raise ValueError("an entry of unknown kind")
        return value

    def _build(self, name: str, fields: dict[str, Any]) -> Any:
        if name not in MODULES:
            raise ValueError(f"unknown class {name!r}")
        cls = getattr(importlib.import_module(MODULES[name]), name)
        instance, saved = object.__new__(cls), _saved_fields(cls)
        if set(fields) != {field.lstrip("_") for field in saved}:
            raise ValueError(f"the fields of {name} are not those of this format")
        for field in dataclasses.fields(cls):
            if field.name in saved:
                value = self.decode(fields[field.name.lstrip("_")])
            else:
                value = (
                    field.default_factory() if callable(field.default_factory) else field.default
                )
            object.__setattr__(instance, field.name, value)
        if hasattr(instance, "__post_init__"):
            instance.__post_init__()
        return instance
