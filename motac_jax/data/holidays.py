"""Holidays: those of a country or of one of its parts, or a list of dates."""

import functools
import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

REGION = re.compile(r"([A-Za-z]{2,3})(?:-([\w ]+))?")
"""A country's ISO 3166 code, with or without a subdivision's: BR, BR-RS."""

_OPTION = option_name("holidays")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True, repr=False)
class Holidays:
    """The days that are holidays.

    Attributes:
        region: A code such as "BR" or "US-IL", whose public holidays the `holidays` package gives
            for any year; or `None`.
        dates: Without a region, the days as ISO 8601 text, ascending.
    """

    region: str | None = None
    dates: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.region is not None:
            _of_region(self.region, 2020)

    @classmethod
    def of(cls, given: Any) -> "Holidays":
        """From a region's code, or from dates: ISO 8601 text, `date` objects or `datetime64`."""
        if isinstance(given, Holidays):
            return given
        if isinstance(given, str) and REGION.fullmatch(given.strip()):
            return cls(given.strip().upper())
        if isinstance(given, str | os.PathLike) or not isinstance(given, Iterable):
            raise InputError(
                f"holidays= is a country's code such as BR or US-IL, or a list of dates, not "
                f"{given!r}; read a file of dates with read_holidays"
            )
        if not (dates := sorted(set(map(_iso_date, given)))):
            raise InputError("the list of holidays is empty; give some dates, or holidays=None")
        return cls(dates=tuple(dates))

    def __repr__(self) -> str:
        listed = self.dates and f"{len(self.dates):,} dates, {self.dates[0]} to {self.dates[-1]}"
        return f"Holidays({self.region or listed})"

    def days_in(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The length of holiday within each `[start, end)`, in days."""
        if not starts.size:
            return np.zeros(starts.shape)
        dates = self.dates
        if self.region is not None:
            years = range(starts.min().item().year, ends.max().item().year + 1)
            dates = tuple(day for year in years for day in _of_region(self.region, year))
        days = np.unique(np.array(dates, "M8[D]"))

        def up_to(times: np.ndarray) -> np.ndarray:
            today = times.astype("M8[D]")
            part = (times - today) / np.timedelta64(1, "D")
            return np.searchsorted(days, today) + np.isin(today, days) * part

        return up_to(ends) - up_to(starts)


def _iso_date(day: Any) -> str:
    try:
        if isinstance(day, str | date | np.datetime64) and (found := _ISO_DATE.match(str(day))):
            return str(date.fromisoformat(found[0]))
    except ValueError:
        pass
    raise InputError(
        f"a holiday is a date like 2024-12-25, not {day!r}; read_holidays reads other forms"
    )


@functools.lru_cache(maxsize=1024)
def _of_region(region: str, year: int) -> tuple[str, ...]:
    """A year's public holidays, with the days off that stand in for those on a weekend."""
    import holidays

    code = REGION.fullmatch(region)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of years that a country's tables do not reach
        try:
            country = holidays.country_holidays(code[1].upper() if code else "")
        except NotImplementedError:
            raise InputError(
                f"no country has the code {region.partition('-')[0]!r}; give {_OPTION} an ISO 3166 "
                "code such as BR, GB or US-IL, or your own list of dates"
            ) from None
        parts = {name.upper(): name for name in country.subdivisions}
        if code and code[2] and code[2] not in parts:
            choices = f", or one of {listing(parts, 60)} after the hyphen" * bool(parts)
            raise InputError(
                f"{code[1]} has no subdivision {code[2]!r}; give {_OPTION} {code[1]} alone{choices}"
            )
        subdivision = parts[code[2]] if code and code[2] else None
        return tuple(map(str, type(country)(years=year, subdiv=subdivision)))
