"""Our dataclasses to and from JSON values and arrays. Only the classes listed here can be built.

The format is the table of class names and keys. It does not change when a class moves or a private
field is renamed. Changing it needs a new format version and a migration.
"""

import dataclasses
import importlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from motac_jax.support.errors import InputError

# The module that defines each class today, and its name and keys in a file.
_FORMAT = {
    "data.time_axis": {"TimeAxis": "start step holidays dated"},
    "data.delays": {"Delays": "steps as_of share dispersion step reported count are_versions"},
    "data.holidays": {"Holidays": "region dates"},
    "substrate.substrate": {
        "Substrate": "indptr sources seconds cutoff_s lon lat grid cut_off road_points "
        "road_starts notes streets areas names unit"
    },
    "substrate.areas": {"Areas": "names points rings polygons parts id"},
    "substrate.grid": {
        "Grid": "west south east north lon_step lat_step cell_size_m cell_degrees bounded keys"
    },
    "data.counts": {
        "Counts": "values substrate axis observed log dropped notes types population completeness "
        "span delays",
        "EventLog": "cell time magnitude",
    },
    "hawkes.model": {
        "RoadHawkes": "substrate mu alpha kernel lags family baseline drift shocks recording "
        "momentum what_if"
    },
    "hawkes.momentum.correction": {
        "Momentum": "network untrained weight centre spread near",
        "GrowthNetwork": "inner biases outer linear offset",
    },
    "hawkes.what_if": {"WhatIf": "before alpha background"},
    "hawkes.parts.recording": {"Recording": "detection_probability false_positive_rate axis"},
    "probability.shocks": {"Shocks": "passing lasting wander correlation"},
    "hawkes.multitype": {"MultitypeHawkes": "types models alpha borrowed"},
    "hawkes.drift.terms": {
        "Drift": "weights prior_events prior_rate local_cycle near wide start period"
    },
    "hawkes.parts.baseline": {"Baseline": "coefficients covariates exposure calendar axis centres"},
    "hawkes.parts.families": {"Poisson": "", "NegativeBinomial": "dispersion per_cell log_sd"},
    "hawkes.parts.kernels": {
        "ExponentialKernel": "beta",
        "SpeedGatedKernel": "beta max_travel_time_s speed_gate_smoothness_s",
        "NeuralKernel": "slopes centres heights monotone scale_s weight_decay",
        "TabulatedKernel": "seconds weights",
    },
    "hawkes.parts.lags": {
        "FixedLags": "values",
        "GeometricLags": "decay n_lags",
        "PowerLawLags": "exponent offset n_lags",
        "FreeLags": "logits",
    },
    "models.hawkes": {
        "HawkesForecaster": "model n_paths drift shocks auto options recording description"
    },
    "models.by_type": {"ByType": "template fitted"},
    "models.moving_average": {"MovingAverage": "calendar seasonal weights converged shocks"},
    "models.baselines": {
        "CellMean": "rates prior_shape prior_mean log_likelihood shocks",
        "SeasonalMean": "calendar terms effects level converged shocks",
        "Persistence": "",
    },
    "models.hotspot": {
        "HotspotForecaster": "taus_days config coefficients converged",
        "LogisticConfig": "l2 positive_weight max_iterations",
    },
    "models.etas_forecast": {
        "ETASForecaster": "seed max_iterations mu theta omega log_likelihood converged notes"
    },
    "models.earthquakes.omori": {
        "OmoriForecaster": "seed max_iterations parameters typical_magnitude log_likelihood "
        "converged notes"
    },
    "models.earthquakes.features": {"FeatureScaling": "centre spread ceiling typical_magnitude"},
    "models.earthquakes.glm": {
        "GLMForecaster": "family features scaling coefficients dispersion largest_count "
        "log_likelihood converged"
    },
    "models.earthquakes.earthquake_net": {
        "EarthquakeNet": "family features seed max_epochs patience overdispersion_prior scaling "
        "weights count_unit validation_losses log_likelihood converged"
    },
}
MODULES = {name: f"motac_jax.{module}" for module, names in _FORMAT.items() for name in names}
_KEYS = {name: keys.split() for names in _FORMAT.values() for name, keys in names.items()}
_MOST_OBJECTS = 100_000


def is_saveable(value: Any) -> bool:
    """Whether `value` is of one of the listed classes, and not of a subclass."""
    return MODULES.get(type(value).__name__) == type(value).__module__


def _fields_by_key(cls: Any) -> dict[str, dataclasses.Field]:
    """A field is saved under its own name, unless its metadata gives another as "saved_as"."""
    return {field.metadata.get("saved_as", field.name): field for field in dataclasses.fields(cls)}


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
            name, own = type(value).__name__, _fields_by_key(value)
            fields = {key: self.encode(getattr(value, own[key].name)) for key in _KEYS[name]}
            self._places[id(value)] = len(self.objects)
            self.objects.append({"class": name, "fields": fields})
        return {"object": self._places[id(value)]}


class Decoder:
    """The inverse of `Encoder`. An object refers only to those before it.

    References cannot make a small file large: `Encoder` names each array once, so a second use is
    refused, and so are shared objects that nest into more than any model has.
    """

    def __init__(
        self, objects: list[dict[str, Any]], read_array: Callable[[int], np.ndarray]
    ) -> None:
        self._read_array = read_array
        self._objects: list[Any] = []
        self._arrays_read: set[int] = set()
        self._tree_sizes: list[int] = []
        self._tree_size = 0
        for entry in objects:
            self._objects.append(self._build(entry["class"], entry["fields"]))
            self._tree_sizes.append(self._tree_size + 1)
            self._tree_size = 0

    def decode(self, value: Any) -> Any:
        """The object that a JSON value stands for."""
        match value:
            case {"float": text}:
                return float(text)
            case {"array": int(number)}:
                if number in self._arrays_read:
                    raise ValueError(f"array {number} is referred to more than once")
                self._arrays_read.add(number)
                return self._read_array(number)
            case {"tuple": items}:
                return tuple(map(self.decode, items))
            case {"dict": items}:
                return {key: self.decode(item) for key, item in items.items()}
            case {"object": number}:
                self._tree_size += self._tree_sizes[number]
                if self._tree_size > _MOST_OBJECTS:
                    raise ValueError(f"its references unfold into over {_MOST_OBJECTS:,} objects")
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
        if set(fields) != set(_KEYS[name]):
            raise ValueError(f"the fields of {name} are not those of this format")
        instance = object.__new__(cls)
        for key, field in _fields_by_key(cls).items():
            if key in fields:
                value = self.decode(fields[key])
            else:
                value = (
                    field.default_factory() if callable(field.default_factory) else field.default
                )
            object.__setattr__(instance, field.name, value)
        if hasattr(instance, "__post_init__"):
            instance.__post_init__()
        return instance
