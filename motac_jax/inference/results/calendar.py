"""What a fit found of the calendar, in words."""

import calendar
from collections.abc import Iterator

import numpy as np

from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes.parts.baseline import calendar_columns
from motac_jax.inference.results.record import FitRecord

_DAYS = ("Mondays", "Tuesdays", "Wednesdays", "Thursdays", "Fridays", "Saturdays", "Sundays")
_WEEKLY = ("weekday", "hour", "weekday_hour")
_HOLIDAY = "calendar.holiday"
_MONDAY = "2024-01-01"


def calendar_findings(fit: FitRecord) -> Iterator[str]:
    """A sentence or two for each calendar term."""
    terms, axis = fit.model.baseline.calendar, fit.model.baseline.axis
    if axis is None:
        return
    what = "background" if fit.model.drift is None else "rate"
    if "weekday" in terms:
        yield from _week(fit, axis, what)
    if "annual" in terms:
        months = TimeAxis(f"{axis.start[:4]}-01-01", "1mo")
        factors = _factors(fit, ("annual",), months, np.arange(12))
        yield (
            f"The annual pattern peaks in {calendar.month_name[int(factors.argmax()) + 1]}, at "
            f"{factors.max() / factors.min():.2f} times its lowest month."
        )
    if "holiday" in terms:
        yield from _holidays(fit, axis, what)


def _factors(
    fit: FitRecord, terms: tuple[str, ...], axis: TimeAxis, index: np.ndarray
) -> np.ndarray:
    """`exp(x·γ)` at the steps `index`, of those `terms` that the model has."""
    baseline = fit.model.baseline
    columns = calendar_columns(tuple(x for x in terms if x in baseline.calendar), axis, index)
    return np.exp(np.sum([baseline.coefficients[name] * x[0] for name, x in columns.items()], 0))


def _week(fit: FitRecord, axis: TimeAxis, what: str) -> Iterator[str]:
    errors = [found.se for name, found in fit.estimates.items() if name.startswith("weekday.")]
    if max(errors) > 1:
        yield "Some weekdays have too few events, or none, for their effect to be known."
        return
    if not np.isfinite(errors).all():
        return
    by_hour = "weekday_hour" in fit.model.baseline.calendar
    axis = axis if by_hour else TimeAxis(_MONDAY)
    index = np.arange(round(7 / axis.step_days))
    factors = _factors(fit, _WEEKLY if by_hour else ("weekday",), axis, index)
    factors, starts = factors / factors.mean(), axis.times(index).tolist()
    days = 7 * np.bincount([start.weekday() for start in starts], factors) / len(factors)
    yield (
        f"The {what} is highest on {_DAYS[days.argmax()]} ({days.max():.2f} times the "
        f"average) and lowest on {_DAYS[days.argmin()]} ({days.min():.2f})."
    )
    if by_hour:
        peak, trough = (
            f"{_DAYS[starts[at].weekday()]} from {starts[at]:%H:%M}"
            for at in (factors.argmax(), factors.argmin())
        )
        yield (
            f"The busiest step of the week is on {peak} ({factors.max():.2f} times the average), "
            f"and the quietest on {trough} ({factors.min():.2f})."
        )


def _holidays(fit: FitRecord, axis: TimeAxis, what: str) -> Iterator[str]:
    value, se, low, high = fit.estimates[_HOLIDAY]
    if not fit.data.design.columns[_HOLIDAY][0, fit.data.scored].any():
        yield "No holiday falls in the steps that were fitted, so their effect is not known."
    elif np.isfinite(se):
        subject, usual = f"On holidays the {what} is", "that of a like day"
        if axis.step_days > 1:
            subject = f"Each holiday makes the {what} of its {axis.in_words(1).removeprefix('1 ')}"
            usual = "what it would be"
        noise = ", which could be chance" * (low <= 0 <= high)
        yield (
            f"{subject} {np.exp(value):.2f} times {usual} (95% interval {np.exp(low):.2f} to "
            f"{np.exp(high):.2f}){noise}."
        )
    if dates := axis.holidays.dates:
        yield f"The last holiday listed is {dates[-1]}; forecasts take later days as ordinary."
