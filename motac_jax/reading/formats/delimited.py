"""CSV and its relatives: the separator, the header, and rows that do not fit it."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.table import (
    HEADER_SEARCH_ROWS,
    MALFORMED,
    SAMPLE_ROWS,
    Table,
    all_blank,
    find_header,
    truncated,
    without_empty,
)
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing
from motac_jax.support.text import detect_separator

_SEPARATORS = ",;\t| "
_HEAD_BYTES = 2**20
_TAIL_BYTES = 2**14
_SAMPLED_PLACES = 10


def read_delimited(data: bytes, wanted: Collection[str], notes: list[str]) -> Table:
    """The table in UTF-8 text whose lines end in a line feed.

    `wanted` are column names that the user gave, which help to find the header below any titles.
    """
    lines = _lines(data, 0, _HEAD_BYTES)
    separator = detect_separator(lines, _SEPARATORS)
    position, _ = find_header(list(_split_each(lines[:HEADER_SEARCH_ROWS], separator)), wanted)
    reader = csv.reader(lines[position:], delimiter=separator, skipinitialspace=True)
    try:
        header = names.distinct(next(reader))
    except (csv.Error, StopIteration) as error:
        raise InputError(f"cannot read the header ({error}); save the table again as CSV") from None
    if position:
        notes.append(f"the header is on line {position + 1}; the lines above it were skipped")
    body = _Body(data, separator, header, position + reader.line_num)
    if body.ends_inside_a_row():
        raise truncated(
            "inside its last row", "fetch it again, or if that row is whole, end it with a new line"
        )
    load = partial(body.load, notes=notes)
    return Table(body.sample(), load, notes=notes, title="".join(lines[:position]))


def _lines(data: bytes, start: int, size: int) -> list[str]:
    """The whole lines within `size` bytes from `start`."""
    lines = io.StringIO(data[start : start + size].decode(errors="replace"), "\n").readlines()
    return lines[bool(start) : -1 if start + size < len(data) and len(lines) > 1 else None]


def _split_each(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Each line as one row, so that an unclosed quote cannot swallow the next."""
    for line in lines:
        line = line.rstrip("\r\n")
        try:
            yield next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            yield line.split(separator)


def _lost_digits(values: list[str]) -> bool:
    """Whether the last of these numbers has far fewer decimals than the fixed few of the others."""
    numbers = [re.fullmatch(r"-?\d*[.,]?(\d*)", value) for value in values]
    if len(values) <= 10 or not values[-1] or not all(numbers):
        return False
    *others, last = (len(number[1]) for number in numbers if number)
    surely = 1 if len(others) >= 50 and len(set(others)) == 1 else 2
    return max(others) <= 9 and last <= min(others) - surely


@dataclass(frozen=True)
class _Body:
    """The rows of a file, which start after `skip` lines."""

    data: bytes
    separator: str
    header: list[str]
    skip: int

    def ends_inside_a_row(self) -> bool:
        """Whether the last row has no line end, and lacks fields, a quote or digits of the rest."""
        if self.data.endswith(b"\n"):
            return False
        start = max(0, len(self.data) - _TAIL_BYTES)
        lines = _lines(self.data, start, _TAIL_BYTES)[0 if start else self.skip :]
        if len(rows := [row for row in _split_each(lines, self.separator) if any(row)]) < 3:
            return False
        *before, last = rows
        short = len(last) < min(len(self.header), *map(len, before))
        footer = not last[0][:1].isdigit() and (len(last) == 1 or before[-1][0][:1].isdigit())
        open_quote = [line.count('"') % 2 for line in lines] == [0] * (len(lines) - 1) + [1]
        return open_quote or (not footer and (short or _lost_digits([row[-1] for row in rows])))

    def sample(self) -> pl.DataFrame:
        """Rows from all along the file, since a sorted one may start with years of blanks."""
        lines = _lines(self.data, 0, _HEAD_BYTES)[self.skip :]
        lines = lines[:: max(1, len(lines) // SAMPLE_ROWS)]
        if len(self.data) > _HEAD_BYTES:
            for piece in range(1, _SAMPLED_PLACES):
                lines += _lines(self.data, len(self.data) * piece // _SAMPLED_PLACES, 2**15)[:50]
        width = len(self.header)
        rows = [row for row in _split_each(lines, self.separator) if any(row)]
        fitting = [(row + [""] * width)[:width] for row in rows if not any(row[width:])]
        if rows and not fitting:
            raise InputError(
                f"the header has {width} fields but the rows have more, as in "
                f"{listing(rows[0])}; name every column, and put quotes around values "
                f"that hold {self.separator!r}"
            )
        return pl.DataFrame(fitting, schema=dict.fromkeys(self.header, pl.String), orient="row")

    def load(
        self, columns: Sequence[str], numeric: Collection[str], *, notes: list[str]
    ) -> pl.DataFrame:
        """All rows of `columns`, by polars alone wherever it can be trusted with the quoting."""
        body = self
        frame = None if self.separator == " " else self._collect(columns, numeric)
        if frame is None or not self._quotes_are_sound(frame):
            body = self._requoted(notes)
            frame = body._collect(columns, numeric)  # noqa: SLF001
        if frame is None:
            raise InputError("the file is not a readable table; save it again as CSV")
        # Only a row with no number can be empty, and looking at every column takes another pass.
        probe = frame.select(pl.selectors.float() if pl.Float64 in frame.dtypes else pl.first())
        if probe.select(all_blank(probe.schema).any()).item():
            everything = body._scan(())  # noqa: SLF001
            empty = everything.select(all_blank(everything.collect_schema())).collect()
            frame = without_empty(frame, empty.to_series(), notes)
        return frame

    def _scan(self, numeric: Collection[str]) -> pl.LazyFrame:
        # One column more than the header has catches rows whose fields have been pushed along.
        columns = [*self.header, MALFORMED]
        return pl.scan_csv(
            self.data,
            has_header=False,
            separator=self.separator,
            skip_lines=self.skip,
            schema={name: pl.Float64 if name in numeric else pl.String for name in columns},
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
            raise_if_empty=False,
        )

    def _collect(self, columns: Sequence[str], numeric: Collection[str]) -> pl.DataFrame | None:
        chosen = [pl.nth(self.header.index(name)) for name in columns]
        overflow = pl.when(pl.col(MALFORMED).str.strip_chars() != "").then(True).alias(MALFORMED)
        try:
            return self._scan(numeric).select(*chosen, overflow).collect()
        except pl.exceptions.PolarsError:
            return self._collect(columns, ()) if numeric else None

    def _quotes_are_sound(self, frame: pl.DataFrame) -> bool:
        """Whether quotes joined no lines: polars takes an inch mark for an opening quote."""
        if b'"' not in self.data:
            return True
        lines = self.data.count(b"\n") + (not self.data.endswith(b"\n")) - self.skip
        return lines == len(frame) and not frame[MALFORMED].any()

    def _requoted(self, notes: list[str]) -> "_Body":
        """The same rows, split by Python's more forgiving parser and written with clean quotes."""

        def lines() -> Iterator[str]:
            text = io.TextIOWrapper(io.BytesIO(self.data), encoding="utf-8", newline="\n")
            return islice(text, self.skip, None)

        def written(rows: Iterable[list[str]]) -> "_Body":
            out = io.StringIO()
            csv.writer(out).writerows(rows)
            return replace(self, data=out.getvalue().encode(), separator=",", skip=0)

        try:
            return written(
                csv.reader(lines(), delimiter=self.separator, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            notes.append("the file's quotes do not pair up, so each line was read as one row")
            return written(_split_each(lines(), self.separator))
