"""Alerts in words, for the forecast page and the terminal."""

from dataclasses import dataclass
from string import ascii_uppercase

from motac_jax.data.counts import Counts
from motac_jax.evaluation.alerts.result import Alert, Alerts
from motac_jax.report.periods import period
from motac_jax.substrate.substrate import noun_of
from motac_jax.substrate.values import counted
from motac_jax.support.errors import InputError

_MOST_LISTED = 6
_MOST_NAMED = 3


@dataclass(frozen=True)
class Listed:
    """One alert as it is shown.

    Attributes:
        alert: The alert.
        letter: Its mark on a map or in a table.
        where: Its first places, and how many others there are.
        when: Its steps.
        numbers: Its observed and expected counts, and its p-value.
    """

    alert: Alert
    letter: str
    where: str
    when: str
    numbers: str


def heading(alerts: Alerts, counts: Counts) -> str:
    """How many alerts there are, and in which steps of the `counts` they were sought."""
    when = period(counts.axis, alerts.steps.start, alerts.steps.stop)
    return f"{counted(len(alerts), 'alert') if alerts else 'No alerts'} for {when}"


def listed(alerts: Alerts, counts: Counts) -> list[Listed]:
    """The few strongest alerts."""
    _check_source(alerts, counts)
    return [
        Listed(
            alert,
            letter,
            _where(alert, noun_of(counts.substrate)),
            period(counts.axis, alert.steps.start, alert.steps.stop),
            _numbers(alert, 1 / (alerts.n_paths + 1)),
        )
        for letter, alert in zip(ascii_uppercase, alerts[:_MOST_LISTED], strict=False)
    ]


def _check_source(alerts: Alerts, counts: Counts) -> None:
    axis = counts.axis
    if alerts.steps.stop > counts.n_steps or any(
        max(alert.cells) >= counts.n_cells
        or alert.start != (axis and str(axis.times(alert.steps.start)))
        for alert in alerts
    ):
        raise InputError(
            f"alerts go with the counts that they were found in, and these are not of {counts!r}; "
            "pass those that find_alerts was given"
        )


def _where(alert: Alert, noun: str) -> str:
    names = alert.places
    if alert.is_whole_area and len(names) > 1:
        return "The whole area"
    if noun == "cell" and len(names) > 1:
        return f"{len(names):,} cells around {names[0]}"
    if len(names) > _MOST_NAMED + 1:
        names = (*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED:,} other areas")
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _numbers(alert: Alert, least_p: float) -> str:
    mean = alert.expected
    expected = f"{mean:,.{0 if mean >= 100 else 1 if mean >= 1 else 2}f}"
    expected = "under 0.01" if mean < 0.01 else expected
    sign = "≤" if alert.p_value < 1.5 * least_p else "="  # more paths might give less
    return (
        f"{alert.observed:,} events where {expected} were expected (p {sign} {alert.p_value:.2g})"
    )
