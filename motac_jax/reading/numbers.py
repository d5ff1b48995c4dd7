"""Numbers as they are written around the world."""

from collections.abc import Callable, Iterable

import polars as pl

from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_BLANKS = ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "nil", "-", "?", "\\n"]
# A lone separator before three digits, as in 1,234, may mark either decimals or thousands.
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_DOT_DECIMAL = r"^[+-]?(\d*|\d{1,3}(,\d{2,3})*,\d{3})(\.\d*)?(e[+-]?\d+)?$"
_COMMA_DECIMAL = r"^[+-]?(\d*|\d{1,3}(\.\d{3})+)(,\d*)?(e[+-]?\d+)?$"


def clean_text(column: pl.Series) -> pl.Series:
    """Trimmed lower-case text, without a spreadsheet's `="…"` or `'`; null where it is blank."""
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        return pl.Series(column.name, [None], pl.String).new_from_index(0, len(column))
    text = column.cast(pl.String).str.normalize("NFKC").str.to_lowercase().str.strip_chars()
    text = text.str.strip_chars_start("='\"\u200b\u200e\ufeff").str.strip_chars_end('"\u200b\u200e')
    return text.set(text.is_in(_BLANKS).fill_null(False), None)


def per_distinct(column: pl.Series, parse: Callable[[pl.Series], pl.DataFrame]) -> pl.DataFrame:
    """`parse(column)`, worked out once for each distinct value."""
    rows = (column if column.dtype == pl.String else clean_text(column)).to_frame("key")
    distinct = rows.unique(maintain_order=True).to_series()
    parsed = parse(distinct).with_columns(key=distinct)
    return rows.join(parsed, on="key", how="left", maintain_order="left").drop("key")


def is_blank(column: pl.Series) -> pl.Series:
    """Whether each value is missing, as opposed to unreadable."""
    if column.dtype.is_float():
        return column.fill_nan(None).is_null()
    return clean_text(column).is_null() if column.dtype == pl.String else column.is_null()


def to_numbers(column: pl.Series, decimal: str | None = None, *, small: bool = False) -> pl.Series:
    """Finite floats, null where a value is not one.

    Args:
        column: Numbers or text.
        decimal: The decimal mark. With `None`, each value shows its own, and those like `1,234`
            follow the rest of the column.
        small: Whether values are below 1,000, as degrees are, so that `1,234` is a decimal.
    """
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        numbers = column.cast(pl.Float64)
    else:
        numbers = _from_text(column, decimal, small)
    finite = numbers.is_finite()
    return numbers if finite.all() else numbers.set(~finite.fill_null(True), None)


def decimal_mark(columns: Iterable[pl.Series]) -> str | None:
    """The decimal mark of a table, if some of its numbers show one and none shows the other."""
    texts = [
        _without_signs_and_spaces(each.unique()) for each in columns if each.dtype == pl.String
    ]
    return _mark_shown(pl.concat(texts)) if texts else None


def _without_signs_and_spaces(column: pl.Series) -> pl.Series:
    """With a plain minus for `(12)`, `12-` and `−12`, and no spaces between thousands."""
    text = clean_text(column).str.replace(r"^[−–]", "-")
    text = text.str.replace(r"^\((.*\d)\)$|^(.*\d)-$", "-$1$2")
    return text.str.replace_all(r"[\s'’](\d{3})", "$1")


def _from_text(column: pl.Series, decimal: str | None, small: bool) -> pl.Series:
    if small and column.dtype == pl.String:
        plain = column.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        if plain.null_count() == column.null_count():
            return plain
    text = _without_signs_and_spaces(column)
    dot, comma = text.str.contains(_DOT_DECIMAL), text.str.contains(_COMMA_DECIMAL)
    by_dot = text.str.replace_all(",", "", literal=True)
    by_comma = text.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    ambiguous = text.str.contains(_AMBIGUOUS)
    if small:
        dot &= ~(ambiguous & text.str.contains(",", literal=True))
    elif (decimal or _mark_shown(text) or _dot_unless_in_doubt(text, ambiguous)) == ",":
        dot &= ~ambiguous
    chosen = pl.when(dot).then(by_dot).when(comma).then(by_comma)
    return pl.select(chosen.cast(pl.Float64, strict=False).alias(column.name)).to_series()


def _mark_shown(text: pl.Series) -> str | None:
    dot, comma = text.str.contains(_DOT_DECIMAL), text.str.contains(_COMMA_DECIMAL)
    dots, commas = (dot & ~comma).any(), (comma & ~dot).any()
    return None if dots == commas else "." if dots else ","


def _dot_unless_in_doubt(text: pl.Series, ambiguous: pl.Series) -> str:
    doubtful = text.filter(ambiguous & text.str.contains(",", literal=True))
    if len(doubtful):
        raise InputError(
            f"{doubtful[0]!r} in column {text.name!r} may be a decimal or hold a thousands "
            f"separator; give the decimal mark, '.' or ',', as {option_name('decimal')}"
        )
    return "."
