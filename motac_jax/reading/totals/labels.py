"""The names of periods: numbered weeks, months and quarters, years, and ranges of dates."""

import re
from collections.abc import Collection
from typing import NamedTuple

from motac_jax.reading import names
from motac_jax.reading.time.dates import full_year, month_number, possible_dates

_UNITS = {
    "week": names.WEEK | names.keys("w wk kw cw ew se s sem"),
    "month": names.PARTS["month"] | {"m"},
    "quarter": names.keys("q qtr quarter quartal t trim trimestre kwartaal"),
    "year": names.PARTS["year"] | {"y"},
}
_FILLERS = names.COUNT | names.keys(
    "of the de del do da x st nd rd th no nr num number iso mmwr cdc epi calendar report "
    "reporting notification onset epidemiological epidemiologic epidemiologica epidemiologique"
)
_YEAR = re.compile(r"1[89]\d\d|20\d\d")
_WORDED = re.compile(
    r"(?:(?P<end>week ending|w/e)|week (?:of|starting|beginning|commencing)|w/c|x|cases)"
    r"[ _:]*(?P<day>.*\d.*)",  # R puts an X before a header that starts with a digit
    re.I,
)
_BETWEEN = re.compile(r"\s+(?:to|until|bis|au|al|a|até|-)\s+|\s*(?:[–—~]|\.\.)\s*|[-/_]", re.I)


class Label(NamedTuple):
    """A period by its number, with `None` for whatever its text leaves open."""

    unit: str | None
    year: int | None
    number: int | None


def unit_named(name: str) -> str | None:
    """The finest unit in a name that is of periods alone, such as "MMWR week" or "year_week"."""
    words = [word for word in names.words(name) if word not in _FILLERS]
    units = {_unit(word) for word in words}
    return None if None in units else next((unit for unit in _UNITS if unit in units), None)


def _unit(word: str) -> str | None:
    """`epiweek`, `Meldewoche` and `yearmonth` end in their unit."""
    for unit, known in _UNITS.items():
        if word in known or any(len(each) > 3 and word.endswith(each) for each in known):
            return unit
    return {"yyyyww": "week", "yyyymm": "month"}.get(word)


def parse_label(text: str) -> Label | None:
    """The period in a text such as "2020-W01", "202023", "Q1 2020", "May 2020" or "Semana 3"."""
    text = re.sub(r"\b([12]),(\d{3})\b", r"\1\2", re.sub(r"(?<=\d)[.,]0+\b", "", text[:60]))
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", " ".join(names.words(text)))
    numbers = [token for token in tokens if token[0] in "0123456789"]
    words = [token for token in tokens if token not in numbers and token not in _FILLERS]
    months = [month for word in words if not _unit(word) and (month := month_number(word))]
    units = {_unit(word) or (month_number(word) and "month") for word in words} - {"year"}
    if len(units) > 1 or None in units or len(months) > 1:
        return None
    unit = str(units.pop()) if units else None
    if len(numbers) == 1 and len(numbers[0]) == 6:
        numbers = [numbers[0][:4], numbers[0][4:]]
    if unit == "week" and len(numbers) == 3:  # 2020-W01-1 names a day of the week too
        numbers.pop()
    years = [int(number) for number in numbers if _YEAR.fullmatch(number)]
    others = [number for number in numbers if not _YEAR.fullmatch(number)]
    if months and not years and [len(number) for number in others] == [2]:
        years, others = [full_year(int(others[0]))], []  # May-20, as Excel shows a month
    counted = [*months, *map(int, others)]
    if len(years) > 1 or len(counted) > 1 or not (counted or (years and not unit)):
        return None
    if counted and counted[0] > 54:
        return None
    return Label(
        unit if counted else "year", *(each[0] if each else None for each in (years, counted))
    )


def split_range(text: str) -> tuple[str | None, str] | None:
    """The first and last dates of a range. The first is `None` if cut short, as in "1-7 May".

    "Week of" a date has only its first, and "week ending" only its last.
    """
    if (worded := _WORDED.fullmatch(text)) and _is_day(worded["day"]):
        return None if worded["end"] else worded["day"], worded["day"]
    for between in _BETWEEN.finditer(text[:80]):
        first, last = text[: between.start()], text[between.end() :]
        if _is_day(last) and re.search(r"\d", first):
            return first if _is_day(first) else None, last
    # "May 1-7, 2020" has its month before the first day.
    if short := re.fullmatch(r"([^\W\d_]+\.? )\d\d? ?[-–] ?(\d\d?,? \d{4})", text):
        return (None, short[1] + short[2]) if _is_day(short[1] + short[2]) else None
    return None


def _is_day(text: str) -> bool:
    is_number = text.isdigit() and len(text) != 8
    return not is_number and any(not day.month_only for day in possible_dates(text).values())


def mostly(found: Collection[object]) -> bool:
    """Whether over half of what was parsed is something."""
    return 2 * sum(map(bool, found)) > len(found)
