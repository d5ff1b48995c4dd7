"""The model file: a zip archive of one JSON manifest and NumPy arrays. Loading runs no code."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from motac_jax import __version__
from motac_jax.data.completeness import with_cut_ends
from motac_jax.data.counts import Counts, without_log
from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes.checks import ready_drift, ready_momentum, ready_shocks
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.model import RoadHawkes, what_if_of
from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.hawkes.multitype import MultitypeHawkes, check_shapes, counts_for, models_of
from motac_jax.hawkes.parts.baseline import Baseline
from motac_jax.hawkes.parts.families import Family
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.lags import Lags
from motac_jax.hawkes.parts.recording import ready_recording
from motac_jax.hawkes.what_if import ready_what_if
from motac_jax.inference.results.multitype import MultitypeResult, records_of
from motac_jax.inference.results.result import FitResult
from motac_jax.models.forecaster import Forecaster, needs_events
from motac_jax.models.hawkes import HawkesForecaster, detached, forecaster_of
from motac_jax.probability.forecast import Forecast
from motac_jax.storage import own_parts
from motac_jax.storage.codec import Decoder, Encoder
from motac_jax.substrate.substrate import Substrate
from motac_jax.substrate.units import UNITS
from motac_jax.support.arrays import recast, with_fields
from motac_jax.support.errors import InputError, ModelFileError, TooLargeError
from motac_jax.support.files import PathLike, atomic_path
from motac_jax.support.limits import check_limit, check_memory
from motac_jax.support.printing import printable

FORMAT = "motac-jax model"
FORMAT_VERSION = 8

_ADDED_IN: dict[int, dict[str, dict[str, Any]]] = {
    2: {"RoadHawkes": {"drift": None}, "HawkesForecaster": {"drift": False, "auto": {"tuple": []}}},
    3: {"Baseline": {"centres": {"tuple": []}}},
    4: {"Substrate": {"streets": {"tuple": []}, "areas": None}, "Counts": {"types": {"dict": {}}}},
    7: {
        "TimeAxis": {"holidays": None, "dated": None},
        "Counts": {"population": None, "completeness": None, "span": None, "delays": None},
        "Substrate": {"names": {"tuple": []}, "unit": "s"},
        **{k: {"shocks": None} for k in ("CellMean", "SeasonalMean", "MovingAverage")},
        "RoadHawkes": dict.fromkeys(("shocks", "recording", "momentum", "what_if")),
        "HawkesForecaster": {"shocks": True, "recording": None},
    },
    8: {"Drift": {"start": {"tuple": [1.0, 1.0]}}},
}
"""By version and class: the keys that it added, with the values that older files stand for."""

_EMPTY_TERM_SINCE = 5
_TRUE_HOURS_SINCE = _COMPLETENESS_SINCE = 7
_SAMPLE = 4096
_MANIFEST = "manifest.json"
_LARGEST_MANIFEST = 2**26


@dataclass(frozen=True, eq=False, repr=False)
class SavedModel:
    """What a model file holds.

    Attributes:
        forecaster: The fitted forecaster.
        history: The counts that forecasts go on from, if any were saved.
        metadata: What was saved beside them; the command line keeps how it read the events.
        stand_ins: For each part of your own that was loaded without its code, such as "kernel",
            its saved arrays.
    """

    forecaster: Forecaster
    history: Counts | None
    metadata: dict[str, Any]
    stand_ins: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        held = f"forecaster={self.forecaster!r}, history={self.history!r}"
        return printable(f"SavedModel({held}, metadata={self.metadata!r})")

    @property
    def model(self) -> Any:
        """The Hawkes model, or for another kind of model, the forecaster itself."""
        is_hawkes = isinstance(self.forecaster, HawkesForecaster)
        return self.forecaster.model if is_hawkes else self.forecaster  # type: ignore[attr-defined]

    def forecast(self, horizon: int, *, key: jax.Array) -> Forecast:
        """Forecast the `horizon` steps after `history`."""
        if self.history is None:
            raise InputError("this file holds no history to go on from; save one with history=")
        return self.forecaster.forecast(self.history, horizon, key=key)

    def save(self, path: PathLike) -> None:
        """Write it again as `save_model` does, with the arrays of any parts of your own."""
        _write(self.forecaster, path, self.history, self.metadata, self.stand_ins)


def save_model(
    model: Any, path: PathLike, *, history: Any = None, metadata: Mapping[str, Any] | None = None
) -> None:
    """Write a model as one file. An existing file is replaced only once the new one is whole.

    Args:
        model: The result of `fit`, a Hawkes model, or a fitted built-in forecaster. A part of your
            own is saved as its values and its arrays, without its code.
        path: The file; by custom, `NAME.motac`.
        history: The counts to forecast from; for a fit, by default those it was fitted to. Their
            single events are saved only if the model needs them.
        metadata: Plain values to keep with it.
    """
    if isinstance(model, FitResult | MultitypeResult):
        model = forecaster_of(model)
    elif isinstance(model, RoadHawkes | MultitypeHawkes):
        model = HawkesForecaster(model, drift=any(own.drift for own in models_of(model)))
    elif not isinstance(model, Forecaster):
        raise InputError(f"save_model takes the model first and then the path, not {model!r} first")
    _write(model, path, history, metadata or {}, {})


def _write(
    model: Any, path: PathLike, history: Any, metadata: Mapping[str, Any], arrays: dict[str, Any]
) -> None:
    if isinstance(model, HawkesForecaster) and (hawkes := model.model) is not None:
        if history is None and model.result is not None:
            fitted_to = [recast(Counts, own.data.counts) for own in records_of(model.result)]
            history = fitted_to if isinstance(hawkes, MultitypeHawkes) else fitted_to[0]
        history = None if history is None else counts_for(hawkes, history)
        hawkes, own = own_parts.with_stand_ins(hawkes)
        model, arrays = detached(model, hawkes), arrays | own
    if not isinstance(history, Counts | None):
        raise InputError("history must be Counts, which know their cells; use bin_events")
    if history is not None and not needs_events(model):
        history = without_log(history)
    encoder = Encoder()
    parts = {"forecaster": model, "history": history}
    parts |= {f"{slot}_arrays": own for slot, own in arrays.items()}
    content = encoder.encode(parts | {"metadata": dict(metadata)})
    manifest = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__}
    manifest |= {"objects": encoder.objects, "content": content}
    with (
        atomic_path(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            archive.compression = zipfile.ZIP_DEFLATED if _shrinks(array) else zipfile.ZIP_STORED
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _shrinks(array: np.ndarray) -> bool:
    """Whether compressing a sample saves a fifth. Travel times do not, and are slow to compress."""
    sample = array.flat[array.size // 2 : array.size // 2 + _SAMPLE].tobytes()
    return len(zlib.compress(sample, 1)) < 0.8 * len(sample)


def load_model(
    path: PathLike,
    *,
    kernel: Kernel | None = None,
    lags: Lags | None = None,
    family: Family | None = None,
    baseline: Baseline | None = None,
    momentum: Momentum | None = None,
) -> SavedModel:
    """Read a model file.

    Args:
        path: The file.
        kernel: For a model saved with your own kernel: an instance of it, to receive the saved
            arrays. Without it the model forecasts just the same, from the kernel's saved values.
        lags: The same, for a lag kernel of your own.
        family: The same, for a family. One with its own `log_prob` must be given.
        baseline: The same, for a baseline.
        momentum: The same, for a `Momentum` with your own network, which must be given.

    Raises:
        ModelFileError: If the file is damaged, of another kind, or from a newer release.
    """
    path = Path(path)
    if not path.is_file():
        raise ModelFileError(f"there is no file {path}; write one with `motac-jax fit --out`")
    try:
        content = _read(path)
        saved = SavedModel(content["forecaster"], content["history"], content["metadata"])
        _check_consistent(saved)
    except (ModelFileError, TooLargeError, PermissionError):
        raise
    except Exception as error:  # zip, JSON and NumPy each fail in ways of their own
        raise ModelFileError(
            f"{path} is truncated or damaged ({error}); restore it from a copy, or fit again"
        ) from error
    templates = {
        "kernel": kernel,
        "lags": lags,
        "family": family,
        "baseline": baseline,
        "momentum": momentum,
    }
    for slot, template in templates.items():
        arrays = content.get(f"{slot}_arrays")
        if template is None:
            saved.stand_ins.update({} if arrays is None else {slot: arrays})
            continue
        if arrays is None:
            raise InputError(f"{path} holds no {slot} of your own; leave {slot}= out")
        model = own_parts.restored(saved.model, slot, arrays, template)
        saved = replace(saved, forecaster=with_fields(saved.forecaster, model=model))
    for model in _hawkes_models(saved):
        own_parts.check_supplied(model, path)
    return saved


def _hawkes_models(saved: SavedModel) -> list[RoadHawkes]:
    """Each type's model; none for another kind of forecaster."""
    return models_of(saved.model) if isinstance(saved.model, RoadHawkes | MultitypeHawkes) else []


def _read(path: Path) -> dict[str, Any]:
    foreign = ModelFileError(
        f"{path} is not a motac-jax model file; write one with `motac-jax fit`"
    )
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise foreign
    with zipfile.ZipFile(path) as archive:
        if (
            _MANIFEST not in archive.namelist()
            or archive.getinfo(_MANIFEST).file_size > _LARGEST_MANIFEST
        ):
            raise foreign
        manifest = json.loads(archive.read(_MANIFEST))
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise foreign
        if manifest["version"] > FORMAT_VERSION:
            raise ModelFileError(
                f"{path} has format version {manifest['version']}, from a newer release; this one "
                f"reads up to {FORMAT_VERSION}, so upgrade motac-jax"
            )
        size = sum(member.file_size for member in archive.infolist())
        check_limit("unpacked bytes", size, f"{path} is not a usable model file")
        check_memory(f"loading {path}", size, "load it on a larger machine")

        lacking = _lacking_weights(manifest)

        def read_array(number: int) -> np.ndarray:
            # Reading a member whole compares its checksum before NumPy parses anything.
            content = io.BytesIO(archive.read(f"arrays/{number}.npy"))
            array = np.lib.format.read_array(content, allow_pickle=False)
            return np.insert(array, lacking[number], 0) if number in lacking else array

        content = Decoder(_migrated(manifest), read_array).decode(manifest["content"])
        if manifest["version"] < _COMPLETENESS_SINCE and content["history"] is not None:
            content["history"] = with_cut_ends(content["history"])
        return content


def _migrated(manifest: dict[str, Any]) -> list[dict[str, Any]]:
    """A manifest's objects in the current format."""
    for version, added in _ADDED_IN.items():
        if manifest["version"] < version:
            for entry in manifest["objects"]:
                entry["fields"] |= added.get(entry["class"], {})
    if manifest["version"] < _TRUE_HOURS_SINCE:
        _rename_hours(manifest["objects"])
    return manifest["objects"]


def _rename_hours(objects: list[dict[str, Any]]) -> None:
    """Name the effects of "hour" for when their steps begin, and not as if from midnight."""
    axes = (TimeAxis(**entry["fields"]) for entry in objects if entry["class"] == "TimeAxis")
    if (axis := next(axes, None)) is None or "hour" not in axis.default_calendar:
        return
    from_midnight = TimeAxis(axis.start[:10], axis.step)
    names = dict(zip(*(x.calendar(("hour",), 0) for x in (from_midnight, axis)), strict=True))
    names |= {old.replace("_", "."): new.replace("_", ".") for old, new in names.items()}
    for entry in objects:
        if key := {"Baseline": "coefficients", "SeasonalMean": "effects"}.get(entry["class"]):
            effects = entry["fields"][key]
            effects["dict"] = {names.get(name, name): x for name, x in effects["dict"].items()}


def _lacking_weights(manifest: dict[str, Any]) -> dict[int, int]:
    """For each array of drift's weights from before the `empty` term: where that belongs."""
    drifts = [entry["fields"] for entry in manifest["objects"] if entry["class"] == "Drift"]
    older = drifts if manifest["version"] < _EMPTY_TERM_SINCE else []
    return {each["weights"]["array"]: Drift.terms.index(("empty", None, None)) for each in older}


def _check_consistent(saved: SavedModel) -> None:
    """Compiled code trusts indices and shapes, so a file's are checked here."""
    if not isinstance(saved.forecaster, Forecaster):
        raise ValueError("it holds no forecaster")
    if saved.history is not None:
        _check_substrate(saved.history.substrate)
    if isinstance(saved.model, MultitypeHawkes):
        check_shapes(saved.model)
    for model in _hawkes_models(saved):
        _check_substrate(model.substrate)
        RoadHawkes(model.substrate, mu=model.mu, alpha=model.alpha, baseline=model.baseline)
        if (what_if := what_if_of(model)).before is not model.substrate:
            _check_substrate(what_if.before)
        ready_what_if(what_if, model.substrate.n_cells)
        ready_shocks(model.shocks)
        ready_recording(model.recording, model.substrate.n_cells)
        if isinstance(model.momentum, Momentum):
            ready_momentum(model.momentum, model.substrate, is_new=True)
        if (drift := model.drift) is not None:
            prior = {"prior_events": drift.prior_events, "prior_rate": drift.prior_rate}
            Drift(drift.weights, **prior, period=drift.period, local_cycle=drift.local_cycle)
            ready_drift(drift, model.substrate, is_new=False)
            check_limit("steps", drift.period, "this is not a usable model file")


def _check_substrate(substrate: Substrate) -> None:
    substrate.travel_times().check_format()
    streets = substrate.streets
    if len(streets) not in (0, substrate.n_cells) or not all(isinstance(s, str) for s in streets):
        raise ValueError("its streets are not one name for each cell")
    if substrate.areas is not None:
        substrate.areas.check_format()
    if substrate.unit not in UNITS:
        raise ValueError("its distances are in no known unit")
    if names := substrate.names:
        are_text = all(isinstance(name, str) for name in names)
        if not (are_text and len(names) == len(set(names)) == substrate.n_cells):
            raise ValueError("its areas are not one for each cell")
