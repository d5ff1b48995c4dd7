"""A table from any source, whose columns are loaded only once they have been chosen."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from motac_jax.reading import names
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

SAMPLE_ROWS = 500
HEADER_SEARCH_ROWS = 100
_NUMBER = re.compile(r"\s*-?\d[\d.,]*\s*")

# Columns that readers add. Headers are trimmed, so none can have these names.
MALFORMED = " malformed"
GEOMETRY = " geometry"
FILE = " file"


@dataclass(frozen=True)
class Table:
    """Named columns of any type.

    Attributes:
        sample: Some rows of every column, to choose columns by.
        load: Given column names, and those of them that should be numbers, all rows of these
            columns. Rows that do not fit the header are not null in an extra column `MALFORMED`.
        crs: The coordinate system that the source declares for its `GEOMETRY` column.
        notes: What was assumed in reading, in words. `load` may add to it.
        alerts: What the user should check, such as a server's limit on rows. `load` may add to it.
        title: The text above the header.
    """

    sample: pl.DataFrame
    load: Callable[[Sequence[str], Collection[str]], pl.DataFrame]
    crs: Any = None
    notes: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)
    title: str = ""

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        *,
        crs: Any = None,
        notes: Sequence[str] = (),
        alerts: Sequence[str] = (),
    ) -> "Table":
        """A table that is in memory already."""
        found = list(notes)
        if frame.width:
            frame = without_empty(frame, frame.select(all_blank(frame.schema)).to_series(), found)
        extra = [MALFORMED] if MALFORMED in frame.columns else []
        sample = frame.drop(extra).gather_every(max(1, len(frame) // SAMPLE_ROWS))
        return cls(sample, lambda columns, _: frame[[*columns, *extra]], crs, found, list(alerts))

    def find(self, name: str, option: str) -> str:
        """The column that the user means by `name`, whatever its case and spacing."""
        columns = self.sample.columns
        if name in columns:
            return name
        for simplified in (lambda text: " ".join(text.casefold().split()), names.key):
            matches = [c for c in columns if simplified(c) == simplified(str(name))]
            if len(matches) == 1:
                return matches[0]
        raise InputError(
            f"there is no column {name!r}; give {option_name(option)} one of {listing(columns, 40)}"
        )

    def without(self, columns: Collection[str]) -> "Table":
        """The table with these columns out of the choice."""
        return replace(self, sample=self.sample.drop(columns))

    def find_all(self, given: str | Sequence[str], option: str) -> list[str]:
        """The columns in a list of names, or in names joined by commas."""
        if isinstance(given, str):
            given = [given] if given in self.sample.columns else given.split(",")
        return [self.find(name, option) for name in given]


def truncated(where: str, remedy: str = "fetch it again") -> InputError:
    """The error for a file that stops `where`, as an interrupted download does."""
    return InputError(f"the file is truncated: it stops {where}, so rows may be missing; {remedy}")


def damaged(kind: str, error: object) -> InputError:
    """The error for a file of a known `kind` that its reader refuses."""
    reason = str(error).partition("\n")[0]
    return InputError(f"the file is not readable {kind} ({reason}); export it again")


def all_blank(schema: pl.Schema) -> pl.Expr:
    """Whether a row holds nothing but spaces."""
    return pl.all_horizontal(
        pl.nth(i).str.strip_chars().fill_null("") == ""
        if kind == pl.String
        else pl.nth(i).is_null()
        for i, kind in enumerate(schema.dtypes())
    )


def without_empty(frame: pl.DataFrame, empty: pl.Series, notes: list[str]) -> pl.DataFrame:
    """`frame` less its `empty` rows, which are layout and not records."""
    if not empty.any():
        return frame
    notes.append(f"empty rows skipped: {empty.sum():,}")
    return frame.filter(~empty)


def find_header(rows: Sequence[Sequence[str | None]], wanted: Collection[str]) -> tuple[int, int]:
    """The header's position among a table's first rows, and its `header_score`.

    Titles and notes above a header fill few cells, so it is the row that names most kinds of
    column among those at least half as full as the usual row. A row with its numbers where the
    next or the last has them is data, whatever its words.
    """
    filled = [sum(bool(cell and cell.strip()) for cell in row) for row in rows]
    usual = Counter(n for n in filled if n > 1).most_common(1)
    least = max(2, usual[0][0] / 2) if usual else 1
    full = [i for i, n in enumerate(filled) if n >= least]
    numbers = [[j for j, cell in enumerate(rows[i]) if _NUMBER.fullmatch(cell or "")] for i in full]
    scores = {
        i: 0
        if own and numbers[max(k - 1, 0) : k + 2].count(own) > 1
        else names.header_score(rows[i], wanted)
        for k, (i, own) in enumerate(zip(full, numbers, strict=True))
    }
    best = max(scores, key=lambda i: scores[i], default=0)
    return best, scores.get(best, 0)
