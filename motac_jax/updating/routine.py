"""`update`: a saved model and its history, brought up to date from newer exports."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from motac_jax.data.counts import Counts
from motac_jax.data.history import Join, finished
from motac_jax.evaluation.scores import check_share
from motac_jax.models.forecaster import Forecaster, needs_events
from motac_jax.probability.forecast import Forecast
from motac_jax.storage.model_file import SavedModel, load_model
from motac_jax.support.choices import option_name
from motac_jax.support.errors import DataWarning, InputError, MotacError
from motac_jax.support.files import PathLike, check_output
from motac_jax.support.labels import listing
from motac_jax.support.progress import advance
from motac_jax.updating.alerting import alerts_in, alerts_since
from motac_jax.updating.changes import changes_between
from motac_jax.updating.covariates import covariates_lacking, with_covariates
from motac_jax.updating.exports import counted_like, exports_in, with_lead_in
from motac_jax.updating.likeness import unlikeness
from motac_jax.updating.review import last_forecast, review, steps_since

FINDINGS = "last_update"
"""The key of the metadata that keeps the `changes`, `last_forecast` and `alerts` of an update."""


@dataclass(frozen=True, eq=False, repr=False)
class Update:
    """What `update` made and found.

    Attributes:
        saved: The model with its newer history, ready to forecast.
        changes: Whether the history `changed`; its `new_steps` and the `events_in_new_steps`; in
            the steps that it had, the events `added` and `removed`, the number of `revised_steps`
            and `revised_places`, and the ten `largest_revisions`.
        last_forecast: How the forecast from the old history did in the complete steps since, from
            `start` to `end`. The `total`, and each entry of `by_place` and `by_type`, has
            `expected`, `observed`, `interval_90` and `inside`. `None` if there is nothing to judge.
        alerts: Clusters of places and steps with more events than the model expected, each as
            `Alert.to_dict` gives it.
        alert_scan: The `steps`, `level` and `n_paths` of the scan for those, or the `refusal` of a
            model that cannot give alerts. `None` if there was nothing to scan.
    """

    saved: SavedModel
    changes: dict[str, Any]
    last_forecast: dict[str, Any] | None = None
    alerts: list[dict[str, Any]] = field(default_factory=list)
    alert_scan: dict[str, Any] | None = None

    def __repr__(self) -> str:
        sizes = (f"{k}={self.changes[k]:,}" for k in ("new_steps", "added", "removed"))
        return f"Update({', '.join(sizes)}, alerts={len(self.alerts)}, history={self.history!r})"

    @property
    def history(self) -> Counts:
        """The newer history. Its `dropped` and `notes` tell how the exports were read."""
        assert self.saved.history
        return self.saved.history


def update(
    model: SavedModel | PathLike,
    newer: Any,
    *,
    out: PathLike | None = None,
    refit: bool = False,
    force: bool = False,
    complete: bool = False,
    covariates: Any = None,
    alert_level: float = 0.05,
    key: jax.Array | None = None,
    **reading: Any,
) -> Update:
    """Bring a model's history up to date, and say what changed and how the last forecast did.

    Within the dates that it covers, a newer export is the truth; see `merge_history`. A model file
    is replaced only once the new one is whole, and not at all if nothing changes.

    Args:
        model: The path of a model file, which is updated in place, or a model from `load_model`.
        newer: A file, folder or frame, `Events` or `Counts`; or a list of them.
        out: Where to save the result, in place of the model's own file.
        refit: Fit again to the whole history, with the same options and from the saved values.
            Without that, forecasts still follow the newer counts.
        force: Take an export that looks like other data.
        complete: Take low last steps and silences as they are, and not as incomplete.
        covariates: Newer values of the model's covariates, which are saved with it: a table for
            `read_covariates`, or by name, arrays from the history's first step.
        alert_level: The chance of any alert in an update, if the model is right.
        key: For the sampled paths; by default `jax.random.key(0)`.
        **reading: Keywords of `read_events`, over those that `motac-jax fit` saved.

    Raises:
        InputError: If an export looks like other data, such as another filter or city.
    """
    if not isinstance(model, SavedModel | str | os.PathLike):
        raise InputError(
            f"update takes a model file or what load_model returns, not {type(model).__name__}; "
            "save the model with save_model first"
        )
    alert_level = check_share(option_name("alert_level"), alert_level)
    in_place = out is None and not isinstance(model, SavedModel)
    if out is not None:
        sources = newer if isinstance(newer, list | tuple) else [newer]
        check_output(out, *(x for x in (*sources, covariates) if isinstance(x, str | os.PathLike)))
    saved = model if isinstance(model, SavedModel) else load_model(model)
    if refit and (slots := list(saved.stand_ins)):
        flag = " or with --kernel" * (slots == ["kernel"])
        raise InputError(
            f"the model has a {slots[0]} of your own, and its file holds no code to refit it with; "
            f"give that as load_model(path, {slots[0]}=...){flag}"
        )
    old, forecaster = _history_of(saved), saved.forecaster
    history = newer_history(saved, newer, reading, force=force, complete=complete)
    if covariates is not None:
        forecaster = with_covariates(forecaster, old, covariates)
    if lacking := covariates_lacking(forecaster, history):
        raise InputError(
            f"the model's values of {listing(lacking)} end before the newer events do; give their "
            f"newer ones with {option_name('covariates')}"
        )

    came, key = steps_since(old, history), jax.random.key(0) if key is None else key
    forecast = _forecast_of(forecaster, old, came, key)
    changes = changes_between(old, history)
    is_changed = changes["changed"]
    earlier = alerts_in(saved.metadata.get(FINDINGS, {})) if is_changed else None
    found: dict[str, Any] = {
        "changes": changes,
        "last_forecast": forecast and review(forecast, came, key),
        **alerts_since(forecaster, old, history, earlier, alert_level, key),
    }
    if refit:
        forecaster = forecaster.fit(history)
    metadata = saved.metadata | ({FINDINGS: _to_keep(found)} if is_changed else {})
    saved = replace(saved, forecaster=forecaster, history=history, metadata=metadata)
    if out is not None:
        saved.save(out)
    elif in_place and (is_changed or refit or covariates is not None):
        saved.save(model)  # type: ignore[arg-type]
    return Update(saved, **found)


def newer_history(
    saved: SavedModel, newer: Any, reading: Mapping[str, Any], *, force: bool, complete: bool
) -> Counts:
    """The saved history with each export of `newer` joined to it; other data is refused."""
    history = old = _history_of(saved)
    dropped: Counter[str] = Counter()
    notes: list[str] = []
    n_given = 0
    for whole in exports_in(newer, saved, reading):
        history, export = with_lead_in(history, whole, saved.metadata.get("snap_m"))
        counts = counted_like(history, export, saved.metadata.get("snap_m"))
        join = Join.of(history, counts)
        if not force and (reason := unlikeness(join.with_late_reports())):
            raise InputError(
                f"the newer export looks like other data, so the history is as it was: {reason}; "
                "check the file and how it is read, or if it is right, give force=True (--force)"
            )
        history, n_given = join.merged(), n_given + counts.n_events
        dropped.update(history.dropped)
        notes += history.notes
    if needs_events(saved.forecaster) and old.log and not history.log:
        raise InputError(
            "this model needs single events, and the newer export has only counts; give it a list "
            "of events"
        )
    history = replace(history, dropped=dict(dropped), notes=tuple(dict.fromkeys(notes)))
    return finished(old, history, n_given, complete=complete)


def _to_keep(found: dict[str, Any]) -> dict[str, Any]:
    """The findings less their entry for every place, which would swell a large grid's manifest."""
    judged = found["last_forecast"]
    return found | {"last_forecast": judged and {k: judged[k] for k in judged if k != "by_place"}}


def _history_of(saved: SavedModel) -> Counts:
    if saved.history is None or saved.history.axis is None:
        raise InputError("this model was saved without dated counts; save it with history=counts")
    return saved.history


def _forecast_of(
    forecaster: Forecaster, old: Counts, came: Counts, key: jax.Array
) -> Forecast | None:
    """The last forecast of the steps that `came`. One that fails does not stop the update."""
    if not came.n_steps:
        return None
    advance("Checking the last forecast")
    try:
        return last_forecast(forecaster, old, came.n_steps, key)
    except MotacError as error:
        warnings.warn(f"the last forecast cannot be judged: {error}", DataWarning, stacklevel=3)
        return None
