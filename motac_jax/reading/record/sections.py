"""A record of events in sections, one for each group of files that have the same columns.

An export that spans years may change its column names, format or coordinate system on the way, so
each section has its own choice of columns. The rows of the record are theirs, end to end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import PurePosixPath

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.formats.sources import FileGroup, naming_files
from motac_jax.reading.record.roles import ColumnOptions, Roles
from motac_jax.reading.table import FILE
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_EXCEL_ROW_LIMITS = (65_535, 1_048_575)


@dataclass(frozen=True)
class Section:
    """The rows of one group of files, with the chosen columns loaded.

    Attributes:
        group: Its files and table.
        roles: The columns that were chosen.
        frame: Their values.
        rows: Where its rows are among those of the whole record.
        label: The files to name in an error; none if the record has no other section.
    """

    group: FileGroup
    roles: Roles
    frame: pl.DataFrame
    rows: slice
    label: tuple[str, ...]

    def columns(self, role: str) -> list[pl.Series]:
        """The values of the columns that play one of the `roles`."""
        return [self.frame[name] for name in getattr(self.roles, role)]

    @property
    def file(self) -> np.ndarray:
        """The position in `group.files` of each row's file."""
        if FILE in self.frame.columns:
            return self.frame[FILE].to_numpy()
        return np.zeros(len(self.frame), np.int32)

    @property
    def alerts(self) -> list[str]:
        """What the user should check about whole files, such as a limit on their rows."""
        sizes = np.bincount(self.file) if FILE in self.frame.columns else [len(self.frame)]
        return self.group.table.alerts + [
            f"{file} may be truncated, as it has {size:,} rows, the most that Excel holds"
            for file, size in zip(self.group.files, sizes, strict=False)
            if size in _EXCEL_ROW_LIMITS
        ]


def load_sections(
    groups: Sequence[FileGroup], options: ColumnOptions, alerts: list[str]
) -> list[Section]:
    """A section for each group that holds events.

    Other kinds of table in a folder or archive are passed over, and named in `alerts`.
    """
    chosen: list[tuple[FileGroup, Roles]] = []
    refused: list[tuple[FileGroup, InputError]] = []
    for group in groups:
        try:
            with naming_files(group.files * (len(groups) > 1)):
                chosen.append((group, Roles.of(group.table, options)))
        except InputError as error:
            refused.append((group, error))
    for group, why in refused:
        if group.named or not chosen or any(_shared_columns(group, b) >= 0.5 for b, _ in chosen):
            raise why
        alerts.append(
            f"passed over, as no table of these events: {names.file_listing(group.files)}"
        )
    sections: list[Section] = []
    for group, roles in chosen:
        frame, start = (
            roles.load(group.table, options.decimal),
            sections[-1].rows.stop if sections else 0,
        )
        label = group.files * (len(chosen) > 1)
        sections.append(Section(group, roles, frame, slice(start, start + len(frame)), label))
    return sections


def _shared_columns(first: FileGroup, second: FileGroup) -> float:
    """The share of their columns that both have."""
    a, b = (set(map(names.key, group.table.sample.columns)) for group in (first, second))
    return len(a & b) / len(a | b)


def check_no_rival_tables(sections: Sequence[Section], time: np.ndarray) -> None:
    """Refuse a folder or archive in which two different tables cover the same dates.

    It may hold crashes and their casualties, or one table in two formats. Unlike tables that
    follow one another are one record whose layout changed.
    """
    for first, second in combinations(
        (section for section in sections if not section.group.named), 2
    ):
        a, b = (pl.Series(time[section.rows]).drop_nulls() for section in (first, second))
        if not len(a) or not len(b):
            continue
        shared = max(x.is_between(y.min(), y.max()).sum() / len(x) for x, y in ((a, b), (b, a)))
        files = first.group.files[0], second.group.files[0]
        one_name = len({PurePosixPath(file).stem for file in files}) == 1
        if shared > 0.5 and (one_name or _shared_columns(first.group, second.group) < 0.8):
            raise InputError(
                f"{names.file_listing(files)} are different tables of the same dates; give "
                f"{option_name('sheet')} the one to read, or a pattern like '*-street.csv'"
            )


def file_names(sections: list[Section]) -> list[str]:
    """The files of all the sections, in order."""
    return [file for section in sections for file in section.group.files]


def joined_column(sections: list[Section], role: str, position: int = 0) -> pl.Series:
    """One of a role's columns, through all the sections; as text if their types differ."""
    pieces = [section.columns(role)[position] for section in sections]
    if len({piece.dtype for piece in pieces}) > 1:
        pieces = [_whole_as_integers(piece).cast(pl.String) for piece in pieces]
    return pl.concat(pieces)


def _whole_as_integers(column: pl.Series) -> pl.Series:
    """Excel has only floats, and its 7.0 must equal the 7 of a text file."""
    whole = column.dtype.is_float() and (column % 1 == 0).all()
    return column.cast(pl.Int64, strict=False) if whole else column


def concatenated(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The sections' arrays end to end, with no copy of a single one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
