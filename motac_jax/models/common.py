"""Checks and inputs that the companion forecasters share."""

import warnings

import numpy as np

from motac_jax.data.counts import Counts, seen_in
from motac_jax.hawkes.recorded import Recorded
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import ConvergenceWarning, InputError, UnsupportedError


def check_counts_given(name: str, past: Counts) -> None:
    """Refuse a bare array, which has neither cells nor calendar."""
    if not isinstance(past, Counts):
        raise InputError(
            f"{name} takes Counts, not {type(past).__name__}; "
            "use bin_events, or Counts(y, substrate)"
        )


def training_counts(name: str, past: Counts, *, skip: int = 0) -> np.ndarray:
    """`(steps, cells)`, true for the observed counts after the first `skip` steps.

    They must hold an event.
    """
    check_counts_given(name, past)
    seen = np.broadcast_to(seen_in(past), past.shape).T & (np.arange(past.n_steps) >= skip)[:, None]
    if not past.values.T.any(where=seen):
        after = f" after the first {skip}" if skip else ""
        raise InputError(
            f"{name} needs an event in an observed step{after}, and these {past.n_steps:,} steps "
            "have none; give a longer history, or use cell-mean"
        )
    return seen


def check_whole_steps(name: str, past: Counts) -> None:
    """For a model in continuous time, which fits the steps that were observed in every cell."""
    training_counts(name, past)
    if not past.values.max(axis=0)[past.mask].any():
        raise InputError(
            f"{name} fits only the steps that were observed in every place, and none of these "
            f"{past.n_steps:,} is such a step with an event; use hawkes, which takes any gaps"
        )


def history_of(past: Counts) -> np.ndarray:
    """The counts, with each cell's mean wherever they were not recorded."""
    y = Recorded.of(past, past.substrate)
    return y.values if y.missed is None else y.filled(y.cell_means()).values


def not_fitted(name: str) -> InputError:
    """The error for using a model before it is fitted."""
    return InputError(f"{name} is not fitted; call fit first, and use the model that it returns")


def check_same_cells(name: str, past: Counts, n_cells: int) -> None:
    """Refuse counts on another grid than the one a model has a parameter per cell for."""
    check_counts_given(name, past)
    if past.n_cells != n_cells:
        raise InputError(
            f"{name} was fitted on {n_cells:,} cells but the counts have {past.n_cells:,}; "
            "bin the events on the same substrate"
        )


def check_one_step(name: str, horizon: int, because: str) -> None:
    """Refuse any horizon but 1."""
    if whole_number("horizon", horizon) > 1:
        raise UnsupportedError(
            f"{name} forecasts 1 step ahead, not {horizon}, because {because}; "
            "pass horizon=1 (--horizon 1), use a longer step, or use hawkes or etas-em"
        )


def warn_unconverged(name: str, what: str) -> None:
    """Say that a fit stopped short."""
    warnings.warn(f"{name} did not converge: {what}", ConvergenceWarning, stacklevel=3)
