"""Magnitudes: the Gutenberg-Richter statistics of a catalogue, and what stands in for none."""

from typing import Any, NamedTuple

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.support.arrays import parameter
from motac_jax.support.errors import InputError

_LARGEST = 12.0
_ROUNDING = 1e-6  # 4.5 may arrive as 4.4999999


class BValue(NamedTuple):
    """The Gutenberg-Richter slope, its standard error `b / √n`, and the `n` events behind it."""

    b: float
    standard_error: float
    n_events: int


def completeness_magnitude(
    magnitudes: Any, *, bin_width: float = 0.1, correction: float = 0.2
) -> float:
    """Mc by maximum curvature: the centre of the fullest bin, plus `correction`.

    Bins are centred on multiples of `bin_width`, and of equally full bins the lowest is taken.
    NaN stands for an unknown magnitude and is ignored.
    """
    parameter("correction", correction, sign="any")
    bins = np.floor(_known(magnitudes) / parameter("bin_width", bin_width) + 0.5 + _ROUNDING)
    centres, sizes = np.unique(bins, return_counts=True)
    return round(float(centres[sizes.argmax()] * bin_width + correction), 10)


def b_value(
    magnitudes: Any, *, completeness: float | None = None, bin_width: float = 0.1
) -> BValue:
    """Aki's estimate `log10(e) / (mean(M) - Mc + bin_width / 2)` over the events with `M >= Mc`.

    Args:
        magnitudes: One per event; NaN is ignored.
        completeness: Mc; by default `completeness_magnitude(magnitudes)`.
        bin_width: The precision to which magnitudes are recorded.
    """
    known = _known(magnitudes)
    parameter("bin_width", bin_width)
    if completeness is None:
        completeness = completeness_magnitude(known, bin_width=bin_width)
    above = known[known >= parameter("completeness", completeness, sign="any") - _ROUNDING]
    if len(above) < 2:
        raise InputError(
            f"a b-value needs 2 events of magnitude {completeness:g} or more, not {len(above)}; "
            "lower completeness="
        )
    b = float(np.log10(np.e) / (above.mean() - completeness + bin_width / 2))
    return BValue(b, b / len(above) ** 0.5, len(above))


def typical_magnitude(past: Counts) -> float | None:
    """The median of the known magnitudes, or `None` if there is none."""
    recorded = _recorded(past)
    if recorded is None or np.isnan(recorded).all():
        return None
    return float(np.median(_known(recorded)))


def filled_magnitudes(past: Counts, typical: float) -> np.ndarray:
    """Each logged event's magnitude, with `typical` for those that are unknown."""
    recorded = _recorded(past)
    if recorded is None:
        raise InputError(
            "the model was fitted on magnitudes and these counts have none; "
            "read the events with their magnitude column, or fit again without it"
        )
    return _known(np.where(np.isnan(recorded), typical, recorded)) if len(recorded) else recorded


def _recorded(past: Counts) -> np.ndarray | None:
    return past.log.magnitude if past.log and past.axis else None


def _known(magnitudes: Any) -> np.ndarray:
    try:
        values = np.asarray(magnitudes, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise InputError("magnitudes must be numbers; use NaN for one that is unknown") from None
    values = values[~np.isnan(values)]
    if not len(values):
        raise InputError("no event has a magnitude; read the events with their magnitude column")
    if abs(extreme := values[np.abs(values).argmax()]) > _LARGEST:
        raise InputError(
            f"earthquake magnitudes lie within ±{_LARGEST:g}, but one is {extreme:g}; "
            "leave it blank if it is unknown, or read the events without that column"
        )
    return values
