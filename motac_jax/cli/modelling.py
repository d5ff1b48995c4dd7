"""From the model options to a model or a forecaster."""

import dataclasses
import importlib
import runpy
import warnings
from typing import Any

import jax
import numpy as np

import motac_jax as mj
from motac_jax.cli.loading import assignments, given, numbers
from motac_jax.cli.options import Fitting, Modelling
from motac_jax.data.population import as_exposure, in_exposure
from motac_jax.hawkes.parts.recording import recording_of
from motac_jax.hawkes.parts.tables import EXPOSURE
from motac_jax.inference.results.naming import with_value
from motac_jax.models.registry import forecaster_class, make_forecaster
from motac_jax.support.errors import InputError


def build_model(
    options: Modelling,
    substrate: mj.Substrate,
    axis: mj.TimeAxis | None,
    seed: int,
    population: np.ndarray | None = None,
) -> mj.RoadHawkes:
    """The model that the options describe. A `population` serves if they give no exposure."""
    if options.per_cell_dispersion and options.family != "negbin":
        raise InputError("--per-cell-dispersion needs a dispersion; add --family negbin")
    family = mj.NegativeBinomial(per_cell=options.per_cell_dispersion)
    model = mj.RoadHawkes(
        substrate,
        kernel=build_kernel(options, seed),
        lags=_lags(options),
        family=family if options.family == "negbin" else None,
        baseline=_baseline(options, substrate, axis, population),
        recording=recording_of(options.detection_probability, options.false_positive_rate),
    )
    return with_values(model, options.values)


def with_values(model: mj.RoadHawkes, texts: list[str] | None) -> mj.RoadHawkes:
    """`model` with the values of `--set`."""
    for name, values in assignments(texts, "--set", "beta=0.02").items():
        if len(values) != 1:
            raise InputError(f"--set takes one value for {name}, written with a decimal point")
        model = with_value(model, name, values[0])
    return model


def fit_keywords(fitting: Fitting) -> dict[str, Any]:
    """The keywords of `fit`."""
    keywords = given(fitting)
    for name in "fixed", "free":
        keywords[name] = tuple(part for text in keywords.get(name, ()) for part in text.split(","))
    if (wanted := fitting.devices) is not None:
        if not 1 <= wanted <= jax.device_count():
            raise InputError(
                f"--devices is {wanted}, but JAX sees {jax.device_count()}; ask for fewer"
            )
        keywords["devices"] = jax.devices()[:wanted]
    return keywords


def warn_if_unused(names: list[str], modelling: Modelling, fitting: Fitting) -> None:
    """Say so when options for the Hawkes model are given and it is not among the models."""
    plain = dataclasses.replace(modelling, calendar=None) == Modelling() and fitting == Fitting()
    if "hawkes" not in names and not plain:
        message = f"the model and fitting options apply to hawkes alone, not to {', '.join(names)}"
        warnings.warn(message, mj.MotacWarning, stacklevel=2)


def build_forecaster(
    name: str,
    counts: mj.Counts,
    modelling: Modelling,
    fitting: Fitting,
    seed: int,
    paths: int = 200,
) -> mj.Forecaster:
    """The named forecaster, with those of the options that it takes."""
    if name == "hawkes":
        model = build_model(modelling, counts.substrate, counts.axis, seed, counts.population)
        options = {"n_paths": paths, "drift": modelling.drift, **fit_keywords(fitting)}
        options["shocks"] = modelling.shocks
        usual = mj.HawkesForecaster(**options).auto
        left_open = {"family": modelling.family is None, "annual": modelling.calendar is None}
        left_open["momentum"] = modelling.momentum
        auto = [choice for choice in usual if left_open[choice]]
        auto += ["family"] * (modelling.family == "auto")
        return make_forecaster(name, model=model, auto=auto, **options)
    takes = {field.name for field in dataclasses.fields(forecaster_class(name))}
    options = {"seed": seed, "n_paths": paths, "calendar": _calendar(modelling, counts.axis)}
    return make_forecaster(name, **{key: value for key, value in options.items() if key in takes})


def with_population(counts: mj.Counts, forecaster: mj.Forecaster) -> mj.Counts:
    """`counts` with the exposure of a `build_forecaster` as their population, if they have none."""
    if counts.population is not None or not isinstance(forecaster, mj.HawkesForecaster):
        return counts
    people = in_exposure(forecaster.model.baseline.exposure, *counts.shape)
    return counts if people is None else dataclasses.replace(counts, population=people)


def build_kernel(options: Modelling, seed: int) -> Any:
    """The kernel that `--kernel` names; `None` for the default."""
    kind = options.kernel
    if options.monotone and kind != "neural":
        raise InputError("--monotone is for a neural kernel; add --kernel neural")
    if kind == "exponential":
        return None
    if kind == "speed-gated":
        return mj.SpeedGatedKernel()
    if kind == "neural":
        return mj.NeuralKernel(jax.random.key(seed), monotone=options.monotone)
    source, _, name = kind.rpartition(":")
    if not source:
        raise InputError(
            f"--kernel is exponential, speed-gated, neural or FILE.py:NAME, not {kind!r}"
        )
    try:
        is_file = source.endswith(".py")
        found = (runpy.run_path(source) if is_file else vars(importlib.import_module(source)))[name]
        return found() if isinstance(found, type) else found
    except Exception as error:
        raise InputError(
            f"cannot load the kernel {kind} ({type(error).__name__}: {error}); "
            "name a function, a module instance, or a class that takes no arguments"
        ) from error


def _lags(options: Modelling) -> Any:
    kinds = {"geometric": mj.GeometricLags, "power-law": mj.PowerLawLags, "free": mj.FreeLags}
    if options.lags in kinds:
        return kinds[options.lags](**({} if options.n_lags is None else {"n_lags": options.n_lags}))
    weights = numbers(options.lags, "--lags", "geometric, power-law, free or 0.7,0.3")
    if options.n_lags not in (None, len(weights)):
        raise InputError(
            f"--lags gives {len(weights)} weights but --n-lags is {options.n_lags}; drop one"
        )
    return weights


def _calendar(options: Modelling, axis: mj.TimeAxis | None) -> tuple[str, ...]:
    if options.calendar is None:
        return axis.default_calendar if axis else ()
    terms = [] if options.calendar == "none" else list(map(str.strip, options.calendar.split(",")))
    return tuple(dict.fromkeys(terms + ["holiday"] * bool(axis and axis.holidays)))


def _baseline(
    options: Modelling,
    substrate: mj.Substrate,
    axis: mj.TimeAxis | None,
    population: np.ndarray | None,
) -> mj.Baseline:
    tables = mj.read_covariates(options.covariates, substrate, axis) if options.covariates else {}
    exposure = tables.pop(EXPOSURE, as_exposure(population))
    calendar = _calendar(options, axis)
    return mj.Baseline(calendar=calendar, per_cell_step=tables, exposure=exposure, axis=axis)
