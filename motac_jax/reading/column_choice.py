"""What the choices of columns share. Names nominate, and values have to agree."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.numbers import as_text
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


def mostly(values: pl.Series) -> bool:
    """Whether enough of a sample could be read; real columns are often half blank."""
    return 5 * values.count() > len(values)


def highest(ranks: dict) -> list[str]:
    """The columns that share the highest rank."""
    return [name for name, rank in ranks.items() if rank == max(ranks.values())]


def only(sample: pl.DataFrame, ranks: dict, what: str, option: str) -> str | None:
    """The column of the highest rank. Rivals that hold other values are the user's to settle."""
    best = highest(ranks)
    if not all(sample[name].equals(sample[best[0]]) for name in best):
        raise question(what, ranks, option)
    return best[0] if best else None


def question(what: str, candidates: Iterable[str], option: str) -> InputError:
    """The error that asks which of the `candidates` is meant."""
    return InputError(
        f"the {what} may be in any of {listing(candidates, 40)}; "
        f"name the one to use with {option_name(option)}"
    )


def missing(table: Table, what: str, known: frozenset[str], options: str) -> InputError:
    """The error for a column that was not found, though one may have a `known` name."""
    columns = table.sample.columns
    if sum(bool(re.fullmatch(r"-?\d+[.,]\d+", name)) for name in columns) >= 2:
        return InputError(f"the first row, {listing(columns)}, is not a header; add one")
    seen = ""
    if name := named_column(table, known):
        values = as_text(table.sample[name]).drop_nulls().head(2)
        seen = f" (column {name!r} holds {listing(values) or 'nothing'})"
    return InputError(
        f"found no {what} among the columns {listing(columns, 40)}{seen}; name it with {options}"
    )
