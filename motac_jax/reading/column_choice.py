"""Helpers for choosing a column: its name makes it a candidate, and its values must suit too."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.numbers import clean_text
from motac_jax.reading.table import Table
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import as_labels, listing


def named_column(table: Table, known: frozenset[str]) -> str | None:
    """The first column that has one of the `known` names."""
    return next((name for name in table.sample.columns if names.key(name) in known), None)


def labels_in(column: pl.Series) -> np.ndarray:
    """A column of names or codes as text, with "" for a blank. `NA` is a name, as in Namibia."""
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        raise InputError(
            f"column {column.name!r} holds {column.dtype}, not names; choose one of text or numbers"
        )
    distinct = column.unique().sort(nulls_last=True)
    number = column.rank("dense").fill_null(len(distinct)).to_numpy() - 1
    return as_labels(distinct.to_list())[number]


def enough_readable(values: pl.Series) -> bool:
    """Whether over a fifth of a parsed sample is not null; real columns are often half blank."""
    return 5 * values.count() > len(values)


def top_ranked(ranks: dict) -> list[str]:
    """The columns that share the highest rank."""
    return [name for name, rank in ranks.items() if rank == max(ranks.values())]


def single_best(sample: pl.DataFrame, ranks: dict, what: str, option: str) -> str | None:
    """The column of the highest rank; an error that names `option` if two tie and differ."""
    best = top_ranked(ranks)
    if not all(sample[name].equals(sample[best[0]]) for name in best):
        raise ambiguous_column(what, ranks, option)
    return best[0] if best else None


def ambiguous_column(what: str, candidates: Iterable[str], option: str) -> InputError:
    """The error that asks which of the `candidates` is meant."""
    return InputError(
        f"the {what} may be in any of {listing(candidates, 40)}; "
        f"name the one to use with {option_name(option)}"
    )


def missing_column(table: Table, what: str, known: frozenset[str], options: str) -> InputError:
    """The error for a column that was not found, though one may have a `known` name."""
    columns = table.sample.columns
    if sum(bool(re.fullmatch(r"-?\d+[.,]\d+", name)) for name in columns) >= 2:
        return InputError(f"the first row, {listing(columns)}, is not a header; add one")
    seen = ""
    if name := named_column(table, known):
        values = clean_text(table.sample[name]).drop_nulls().head(2)
        seen = f" (column {name!r} holds {listing(values) or 'nothing'})"
    return InputError(
        f"found no {what} among the columns {listing(columns, 40)}{seen}; name it with {options}"
    )
