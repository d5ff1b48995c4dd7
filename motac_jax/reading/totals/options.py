"""The options of `read_events` that are for tables of totals."""

from dataclasses import dataclass, fields

from motac_jax.data.time_axis import TimeAxis
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_CHOICES = {
    "dated": ("start", "end"),
    "weeks": ("iso", "mmwr"),
    "missing": ("zero", "unknown"),
    "repeats": ("sum", "last"),
}


@dataclass(frozen=True)
class TotalsOptions:
    """See `read_events`; `None` leaves one open."""

    per: str | None = None
    dated: str | None = None
    weeks: str | None = None
    year: int | None = None
    cumulative: bool | None = None
    missing: str | None = None
    repeats: str | None = None
    population: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{option_name(name)} is {' or '.join(choices)}, not {value!r}")
        if self.year is not None and self.year not in range(1000, 3000):
            raise InputError(f"{option_name('year')} is a year such as 2024, not {self.year!r}")
        if self.per is not None:
            object.__setattr__(self, "per", step := TimeAxis("1970-01", self.per).step)
            if step.endswith("h"):
                raise InputError(f"{option_name('per')} is days, weeks or months, not {step}")

    def refuse_for_events(self) -> None:
        """Refuse any option that was given, as the table is a list of events."""
        if given := [field.name for field in fields(self) if getattr(self, field.name)]:
            raise InputError(
                f"{option_name(given[0])} is for a table of totals by area and date, and this one "
                f"was read as a list of events; leave it out, or name the columns with "
                f"{option_name('area')} and {option_name('count')}"
            )
