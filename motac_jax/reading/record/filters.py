"""The conditions of `where`. One that does not parse is refused, and never taken for another."""

import math
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.ledger import Ledger
from motac_jax.reading.numbers import is_blank, to_numbers
from motac_jax.reading.table import Table
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

Where = Mapping[str, Any] | str | Iterable[str]

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# The first "=" splits a condition, so a column may have "<" in its name, and a value anything.
_CONDITION = re.compile(r"(?s)([^=]*?)([!<>]?=)(.*)|([^<>]*)([<>])(.*)")
_SIGN_AT_AN_END = re.compile(r"^[!~^<>=*+|&%?:$-]|[!~^<>=*+|&%?:$-]$")
_SYNTAX_IN_A_VALUE = re.compile(r"""[<>=*]|^[!~^%/'"\[({]|[%$]$""")


@dataclass(frozen=True)
class Condition:
    """`column`, `sign` and `value`, as in `mag>=3`."""

    column: str
    sign: str
    value: str

    def __str__(self) -> str:
        return self.column + self.sign + self.value

    def column_in(self, table: Table) -> str:
        """The column that is meant. `Table.find` alone would overlook the `~` of `type~=a`."""
        found = table.find(self.column, "where")
        if _SIGN_AT_AN_END.search(self.column) and found.casefold() != self.column.casefold():
            raise _refusal(self)
        return found


def parse_where(where: Where | None) -> list[Condition]:
    """The conditions in a mapping of accepted values, or in texts like `type=theft`."""
    if isinstance(where, Mapping):
        return [c for column, values in where.items() for c in _accepting(str(column), values)]
    return [_parse(str(text)) for text in ([where] if isinstance(where, str) else where or ())]


def _accepting(column: str, values: Any) -> list[Condition]:
    several = np.iterable(values) and not isinstance(values, str)
    if not (values := list(values) if several else [values]):
        raise InputError(f"{option_name('where')} gives {column!r} no value; list those to keep")
    return [Condition(column, "=", "" if value is None else str(value)) for value in values]


def _parse(text: str) -> Condition:
    if not (match := _CONDITION.fullmatch(text)):
        raise _refusal(text)
    condition = Condition(*(part.strip() for part in match.groups() if part is not None))
    if condition.sign in _COMPARISONS and _number(condition.value) is None:
        dates = f"; for dates use {option_name('start')} and {option_name('end')}"
        raise _refusal(text, dates * bool(re.match(r"\d+[-/.]\d+[-/.]|\d{4}-", condition.value)))
    return condition


def _number(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None


def _refusal(condition: object, more: str = "") -> InputError:
    return InputError(
        f"{option_name('where')} takes one condition at a time: COLUMN=VALUE, COLUMN!=VALUE, "
        f"either with a trailing *, or <, <=, > or >= and a number; not {str(condition)!r}{more}"
    )


def select_rows(
    column: pl.Series, conditions: Sequence[Condition], decimal: str | None, ledger: Ledger
) -> None:
    """Keep the rows that meet one of the conditions with `=`, if any, and all of the others."""
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        raise InputError(f"column {column.name!r} holds {column.dtype}; filter by text or numbers")
    text = column.cast(pl.String).fill_null("")
    present = text.value_counts(sort=True, name=f"{text.name} rows")[:, 0]
    choices = f"column {column.name!r} holds {listing(present)}"
    accepted, required, absent = [], [], []
    for condition in conditions:
        if condition.sign in _COMPARISONS:
            required.append(_compared(present, condition, decimal, choices))
            continue
        if not (matches := _matching(present, condition)).any():
            absent.append(condition.value)
        if condition.sign == "=":
            accepted.append(matches)
        else:
            required.append(~matches)
    meets = pl.select(pl.all_horizontal(pl.any_horizontal(accepted or True), *required)).to_series()
    if len(wordy := present.filter(meets.is_null() & ~is_blank(present))):
        ledger.alert(f"values that are no number, such as {wordy[0]!r}, were not selected")
    others = ~text.is_in(present.filter(meets).implode())
    remedy = f"{choices}; check {option_name('where')}"
    ledger.drop(others.to_numpy(), "not selected", fault=False, remedy=remedy)
    if absent:
        ledger.alert(f"no row has {listing(absent)}; {choices}")


def _compared(
    present: pl.Series, condition: Condition, decimal: str | None, choices: str
) -> pl.Series:
    """Whether each value meets a comparison; null for one that is no number."""
    numbers = to_numbers(present, decimal)
    if not numbers.count():
        raise _refusal(condition, f", as {choices}")
    return _COMPARISONS[condition.sign](numbers, float(condition.value))


def _matching(present: pl.Series, condition: Condition) -> pl.Series:
    """Which values are the condition's, whatever the case or the spelling of a number."""
    value = condition.value
    have, want = _folded(present), _folded(pl.Series([value]))[0]
    whole = r"^0*(\d+)(\.0*)?$"
    matches = have.str.replace(whole, "$1") == re.sub(whole, r"\1", want)
    if want.endswith("*") and "*" not in want[:-1]:
        matches, want = have.str.starts_with(want[:-1]), want[:-1]
    elif not matches.any() and (number := _number(value)) is not None:
        matches = (to_numbers(present, small=True) == number).fill_null(False)
    # What no row holds may be some other program's syntax: ==, a pattern, or a list.
    pieces = [piece for piece in re.split(r" ?[,;|] ?| or ", want) if piece]
    listed = len(pieces) > 1 and have.is_in(pieces).any()
    if not matches.any() and (listed or _SYNTAX_IN_A_VALUE.search(want)):
        raise _refusal(condition)
    return matches


def _folded(text: pl.Series) -> pl.Series:
    text = text.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s+", " ")
    return text.str.strip_chars()
