"""Which steps an update scans for alerts, and the alerts among what it keeps."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from motac_jax.data.alignment import padded
from motac_jax.data.counts import Counts, completeness_of
from motac_jax.evaluation.alerts.finding import find_alerts
from motac_jax.evaluation.alerts.result import Alerts
from motac_jax.models.forecaster import Forecaster
from motac_jax.support.errors import MotacError
from motac_jax.support.progress import advance


def alerts_since(
    forecaster: Forecaster,
    old: Counts,
    new: Counts,
    earlier: Alerts | None,
    level: float,
    key: jax.Array,
) -> dict[str, Any]:
    """The `alerts` and `alert_scan` of an `Update`. A scan that fails does not stop the update.

    The new steps include any last ones of `old` of which more has been recorded since. With no new
    step, those of the `earlier` alerts are scanned again, as their counts may have been corrected.
    """
    assert old.axis
    assert new.axis
    offset = new.axis.offset_of(old.axis)
    before = completeness_of(padded(old, new.axis, new.n_steps))
    gained = np.asarray((completeness_of(new) > before).any(0))
    first = int(np.flatnonzero(~gained[: offset + old.n_steps]).max(initial=0)) + 1
    if not gained[first:].any():
        if earlier is None:
            return {"alerts": [], "alert_scan": None}
        first = offset + earlier.steps.start
    advance("Looking for alerts")
    try:
        scan = find_alerts(forecaster, new, new.n_steps - first, key=key, level=level).to_dict()
    except MotacError as error:
        return {"alerts": [], "alert_scan": {"refusal": str(error)}}
    return {"alerts": scan.pop("found"), "alert_scan": scan}


def alerts_in(findings: Mapping[str, Any]) -> Alerts | None:
    """The alerts among an update's findings; `None` if it scanned nothing."""
    scan = findings.get("alert_scan") or {}
    return Alerts.from_dict(scan | {"found": findings["alerts"]}) if "steps" in scan else None
