"""Calendar dates written as text, with day, month and year in any order."""

import re
from collections.abc import Sequence
from datetime import date
from functools import cache
from typing import Any, NamedTuple

from motac_jax.reading import names
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# Austria writes "Jänner" and Peru "setiembre".
_LOCALES = ("en", "pt", "es", "es_PE", "fr", "de", "de_AT", "it", "nl")
_EXCEL_MONTHS = {"mrz": 3}  # in German; the Unicode locale data has "Mär"
# Words that join the parts of a date, as in "the 9th of May" and "9 de maio".
_CONNECTIVES = names.keys("st nd rd th er of de del at um as a the t o 年 月 日 년 월 일")
_FIRST_YEAR, _LAST_YEAR = 1000, 2999


class Day(NamedTuple):
    """A date; `month_only` if the text named no day, and the first of the month stands in."""

    date: date
    month_only: bool = False


class AmbiguousOrderError(InputError):
    """No date of a column tells whether the day or the month comes first."""


@cache
def _month_names() -> dict[str, int]:
    """The number of each month, by the `names.key` of its full and short names."""
    from babel.dates import get_month_names

    return _EXCEL_MONTHS | {
        names.key(name): number
        for locale in _LOCALES
        for width in ("wide", "abbreviated")
        for number, name in get_month_names(width, locale=locale).items()
    }


@cache
def _weekday_words() -> frozenset[str]:
    """The words in the names of the weekdays, whole or cut to two or more letters."""
    from babel.dates import get_day_names

    weekdays = (name for locale in _LOCALES for name in get_day_names(locale=locale).values())
    words = (word for name in weekdays for word in names.words(name))
    return frozenset(word[:length] for word in words for length in range(2, len(word) + 1))


def month_number(word: str) -> int | None:
    """The month that a name, or its first three or more letters, stands for."""
    if len(word := names.key(word)) < 3:
        return None
    found = {number for name, number in _month_names().items() if name.startswith(word)}
    return found.pop() if len(found) == 1 else None


def possible_dates(text: str) -> dict[str, Day]:
    """Every valid date that `text` may mean, by order; under "" if its form settles the order."""
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", text) if len(text) < 60 else []
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    words = [names.key(token) for token in tokens if token not in numbers]
    words = [word for word in words if word not in _CONNECTIVES]
    months = [month for month in map(month_number, words) if month]
    if not all(month_number(word) or word in _weekday_words() for word in words):
        return {}
    if len(numbers) == 1 and not months:
        numbers = _split_compact(numbers[0])
    sizes = [len(number) for number in numbers]
    if months and len(numbers) < 3:
        month = str(months[-1])  # "mar" before the month's name is a Tuesday
        if sizes == [2, 2] or sizes == [1, 2]:
            forms = {"dmy": (numbers[1], month, numbers[0]), "ymd": (numbers[0], month, numbers[1])}
        else:
            year, *rest = sorted(numbers, key=len, reverse=True) or [""]
            forms = {"": (year, month, "".join(rest))} if len(year) == 4 else {}
    elif len(numbers) == 3:
        a, b, c = numbers
        forms = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        forms = {"": (a, b, c)} if len(a) == 4 else forms
    elif len(numbers) == 2 and 4 in sizes:
        year, month = sorted(numbers, key=len, reverse=True)
        forms = {"": (year, month, "")}
    else:
        forms = {}
    return {order: day for order, form in forms.items() if (day := _day(*form))}


def _split_compact(digits: str) -> list[str]:
    year_first = digits[:2] in ("19", "20") and "01" <= digits[4:6] <= "12"
    if len(digits) in (6, 8) and year_first:
        return [part for part in (digits[:4], digits[4:6], digits[6:]) if part]
    if len(digits) in (6, 7, 8):
        digits = digits.zfill(8 if len(digits) == 7 else 6)
        return [digits[:2], digits[2:4], digits[4:]]
    return []


def full_year(two_digits: Any) -> Any:
    """The latest year, or years, with these last digits that is not beyond next year."""
    latest = date.today().year + 1
    return latest - (latest - two_digits) % 100


def _day(year: str, month: str, day: str) -> Day | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    number = int(year) if len(year) == 4 else full_year(int(year))
    try:
        found = date(number, int(month), int(day or 1))
    except ValueError:
        return None
    return Day(found, not day) if _FIRST_YEAR <= number <= _LAST_YEAR else None


def parse_days(
    texts: Sequence[str], order: str | None, notes: list[str], *, round_the_clock: bool = False
) -> tuple[list[Day | None], str | None]:
    """The date of each distinct text, all read in one order; and that order, if any needed it.

    Args:
        texts: The distinct dates of a column, with no time of day.
        order: One of `DATE_ORDERS`, or `None` to settle it from all of `texts`.
        notes: Receives what was assumed.
        round_the_clock: Whether each date has many rows at many times of day, which makes
            consecutive days likelier than the same day of consecutive months.
    """
    options = {text: possible_dates(text) for text in texts}
    unsettled = {text: found for text, found in options.items() if found and "" not in found}
    if not unsettled:
        return [found.get("") for found in options.values()], None
    if order is None:
        order = _settle_order(unsettled, round_the_clock)
        _check_not_half_converted(options, order)
    # With a month's name, only the year's place is open.
    for text, found in unsettled.items():
        if order == "mdy" and "dmy" in found and any(map(month_number, names.words(text))):
            found["mdy"] = found["dmy"]
    if example := next((text for text, found in unsettled.items() if order in found), None):
        notes.append(
            f"dates are {DATE_ORDERS[order]}: {example} is {unsettled[example][order].date}"
        )
    return [found.get("") or found.get(order) for found in options.values()], order


def _settle_order(options: dict[str, dict[str, Day]], round_the_clock: bool) -> str:
    dates = {
        order: {text: found[order].date for text, found in options.items() if order in found}
        for order in DATE_ORDERS
    }
    years = {order: len({day.year for day in found.values()}) for order, found in dates.items()}
    most = max(map(len, dates.values()))
    if most > len(dates["ymd"]) or any(
        len(dates[order]) == most and years[order] <= years["ymd"] for order in ("dmy", "mdy")
    ):
        del dates["ymd"]  # two-digit years come last, unless that scatters them over more years
    best = [order for order, found in dates.items() if len(found) == most]
    first = dates[best[0]]
    rivals = [text for text in options if text not in first and options[text].keys() & dates]
    if len(rivals) > max(1, most / 50) or (rivals and most < 20):
        example = min(first, key=lambda text: len(options[text]))
        raise InputError(
            f"the dates are not all in one order: compare {example!r} with {rivals[0]!r}; write "
            f"them one way, or keep one kind with {option_name('date_order')} dmy or mdy"
        )
    best = [order for order in best if order == best[0] or dates[order] != first]
    if len(best) > 1 and round_the_clock:
        # Events round the clock on 1, 2 and 3 January are likelier than on the firsts of months.
        best = [order for order in best if _consecutive(set(dates[order].values()))] or best
    if len(best) > 1:
        text = next(t for t in options if dates[best[0]].get(t) != dates[best[1]].get(t))
        meanings = " or ".join(str(dates[order].get(text)) for order in best)
        raise AmbiguousOrderError(
            f"the date {text!r} may be {meanings}, and no other row settles it; "
            f"give {option_name('date_order')} as {' or '.join(best)}"
        )
    return best[0]


def _consecutive(days: set[date]) -> bool:
    return len(days) >= 3 and (max(days) - min(days)).days < len(days)


def _check_not_half_converted(options: dict[str, dict[str, Day]], order: str) -> None:
    """A spreadsheet set to the other order swaps the dates that it can and leaves the rest."""
    converted = [found[""].date.day for found in options.values() if "" in found]
    left = [found[order].date.day for found in options.values() if order in found]
    if min(len(converted), len(left)) >= 5 and max(converted) <= 12 < min(left):
        raise InputError(
            "only the dates up to the 12th are written year first, as when a spreadsheet has "
            "swapped their day and month; use the original file, or accept them as they are with "
            f"{option_name('date_order')} {order}"
        )
