"""Rows of one place and period: parts to add up, repeats, and subtotals beside their parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from motac_jax.data.ledger import Ledger
from motac_jax.reading import names
from motac_jax.reading.numbers import clean_text, to_numbers
from motac_jax.reading.time.timestamps import Detail, date_detail
from motac_jax.reading.totals.subtotals import find_subtotals
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

_MOST_CODES = 30  # a column of numbers with more values is a measure, unless it is named as a code
_MOST_LEVELS = 10_000
_KINDS_OF_FIGURE = names.keys(
    "indicator measure metric variable statistic unit target signal version scenario indicador"
)
_BY_CHANCE = 0.01


@dataclass(frozen=True)
class Key:
    """A column that tells rows apart.

    Attributes:
        name: The column's.
        level: Each row's level, as a number.
        labels: The text of each level.
    """

    name: str
    level: np.ndarray
    labels: list[str]

    @classmethod
    def of(cls, column: pl.Series) -> "Key":
        """From a column, whatever the letter case of its values."""
        text = clean_text(column).fill_null("")
        level = text.rank("dense").to_numpy().astype(np.int64) - 1
        return cls(column.name, level, text.unique().sort().to_list())


@dataclass
class Overlaps:
    """The rows of a table, whose `ledger` loses those that would be counted twice.

    Attributes:
        period: Each row's period, as a number.
        days: Its date.
        counts: Its count, or NaN.
        keys: The place, and the type if there is one.
        ledger: The rows in use.
        parts: The other columns that tell the rows of a place and period apart, once found.
    """

    period: np.ndarray
    days: np.ndarray
    counts: np.ndarray
    keys: list[Key]
    ledger: Ledger
    parts: list[Key] = field(default_factory=list)

    def series(self) -> np.ndarray:
        """A number for each row's place, type and part."""
        return combined([key.level for key in (*self.keys, *self.parts)])

    def settle(self, others: pl.DataFrame, repeats: str | None) -> None:
        """Leave each event in one row. `others` are the columns with no role."""
        if repeats == "sum":
            self.parts = self._parts_among(others)
            return
        if not self._drop_copies():
            self.parts = self._parts_among(others)
            if not self._drop_copies():
                self._keep_last(others, repeats)
        for key in self.parts:
            self._drop_subtotals(key, keeps_whole=True)
        if summed := [key for key in self.parts if self._varies(key)]:
            for key in summed:
                self._check_is_a_part(key)
            self.ledger.alert(
                f"rows that differ in {listing(key.name for key in summed)} were added up; "
                f"{option_name('where')} keeps some, and {option_name('type')} keeps them apart"
            )
        for key in self.keys:
            self._drop_subtotals(key, keeps_whole=False)

    def _check_is_a_part(self, key: Key) -> None:
        """Refuse to add up different measures, or places that only share a name."""
        words, rows = set(names.words(key.name)), self.ledger.keep
        places = np.unique([self.keys[0].level[rows], key.level[rows]], axis=1)[0]
        levels = np.unique(places, return_counts=True)[1]
        if words & _KINDS_OF_FIGURE:
            why = f"may be different measures, {listing(key.labels, 6)}"
        elif words & names.PLACE and np.mean(levels > 1) < 0.5:
            shared = self.keys[0].labels[np.unique(places)[levels.argmax()]]
            why = f"may be different places called {shared!r}, which a column of codes tells apart"
        else:
            return
        raise InputError(
            f"rows that differ in {key.name!r} {why}; choose with --where "
            f"'{key.name}={key.labels[-1]}', or add them up with {option_name('repeats')} sum"
        )

    def _slots(self, keys: Sequence[Key]) -> tuple[np.ndarray, np.ndarray]:
        """The rows in use, and a number for each one's period and `keys`."""
        rows = np.flatnonzero(self.ledger.keep)
        return rows, combined([self.period[rows], *(key.level[rows] for key in keys)])

    def _n_slots(self, keys: Sequence[Key]) -> int:
        return int(self._slots(keys)[1].max()) + 1

    def _varies(self, key: Key) -> bool:
        return self._n_slots([*self.keys, key]) > self._n_slots(self.keys)

    def _drop(self, rows: np.ndarray, reason: str, *, fault: bool = True) -> None:
        self.ledger.drop(np.isin(np.arange(len(self.counts)), rows), reason, fault=fault)

    def _drop_copies(self) -> bool:
        """Drop the rows that repeat others, if all agree beyond chance; true if none is left."""
        rows, slot = self._slots([*self.keys, *self.parts])
        first, y = (
            np.unique(slot, return_index=True)[1][slot],
            np.nan_to_num(self.counts[rows], nan=-1),
        )
        copies = first != np.arange(len(rows))
        alike = ((np.unique(y, return_counts=True)[1] / len(y)) ** 2).sum()
        if copies.any() and ((y != y[first]).any() or alike ** copies.sum() > _BY_CHANCE):
            return False
        self._drop(rows[copies], "repeated row")
        return True

    def _parts_among(self, others: pl.DataFrame) -> list[Key]:
        """The fewest columns, of the fewest levels, that tell the rows apart.

        In a full table with a few rows too many, nothing does: those are corrections. Nor does a
        row's own number, if every place and period has as many rows.
        """
        rows, slot = self._slots(self.keys)
        sizes, n_series = np.bincount(slot), combined([k.level[rows] for k in self.keys]).max() + 1
        is_full = len(sizes) >= 0.9 * n_series * len(np.unique(self.period[rows]))
        if len(sizes) == len(rows) or (is_full and np.mean(sizes > 1) < 0.2):
            return []
        most = len(rows) / 2 if np.bincount(sizes).max() >= 0.9 * len(sizes) and is_full else np.inf
        found = [(is_code, Key.of(c)) for c in others if (is_code := _is_code(c)) is not None]
        parts: list[Key] = []
        for _, key in sorted(found, key=lambda each: (each[0], len(each[1].labels))):
            keys = [*self.keys, *parts]
            if len(key.labels) <= most and self._n_slots([*keys, key]) > self._n_slots(keys):
                parts.append(key)
        return parts

    def _keep_last(self, others: pl.DataFrame, repeats: str | None) -> None:
        rows, slot = self._slots([*self.keys, *self.parts])
        last = len(rows) - 1 - np.unique(slot[::-1], return_index=True)[1][slot]
        earlier = np.flatnonzero(last != np.arange(len(rows)))
        if repeats == "last":
            self._drop(rows[earlier], "replaced by a later row", fault=False)
            return
        y = np.nan_to_num(self.counts[rows], nan=-1)
        example = earlier[(y[earlier] != y[last[earlier]]).argmax()]
        a, b = int(rows[example]), int(rows[last[example]])
        differ = [c for c in others if clean_text(c[[a, b]]).n_unique() > 1]
        choose = "".join(f"choose with --where '{c.name}={c[b]}', or " for c in differ[:1])
        for column in [c for c in differ if date_detail(c[[a, b]], named=False) >= Detail.DAY][:1]:
            choose += f"give --reported '{column.name}' if that dates reports or versions, or "
        raise InputError(
            f"rows that repeat a place and period: {len(earlier):,}, as for "
            f"{self.keys[0].labels[self.keys[0].level[a]]!r} on {self.days[a]} with the counts "
            f"{self.counts[a]:g} and {self.counts[b]:g}; {choose}give {option_name('repeats')} sum "
            "to add them up, or last to keep the last of each"
        )

    def _drop_subtotals(self, key: Key, *, keeps_whole: bool) -> None:
        """Keep the levels that are no sums or, if it `keeps_whole`, their total where it stands."""
        rows = np.flatnonzero(self.ledger.keep)
        used, level = np.unique(key.level[rows], return_inverse=True)
        if not 1 < len(used) <= _MOST_LEVELS:
            return
        labels, period = [key.labels[each] for each in used], combined([self.period[rows]])
        y = np.zeros((len(used), period.max() + 1))
        np.add.at(y, (level, period), np.nan_to_num(self.counts[rows]))
        whole, others = find_subtotals(key.name, labels, y)
        sums, is_whole = np.isin(level, others), level == whole
        if whole is not None and keeps_whole:
            slot = self._slots([k for k in (*self.keys, *self.parts) if k is not key])[1]
            parts = np.isin(slot, slot[is_whole]) & ~is_whole
            self._drop(rows[parts], "part of a total", fault=False)
            self.ledger.alert(
                f"{labels[whole]!r} in {key.name!r} is the total of the others, so it is used in "
                f"their place; {option_name('where')} chooses otherwise"
            )
            others = np.unique(level[sums & ~parts]).tolist()
        elif whole is not None:
            sums, others = sums | is_whole, [whole, *others]
            if y[np.unique(level[~sums])][:, y[whole] > 0].sum() > 1.5 * y[whole].sum() > 0:
                raise InputError(
                    f"the others in {key.name!r} add up to far more than {labels[whole]!r}, so "
                    f"some are subtotals; keep one level with {option_name('where')}, or add all "
                    f"rows with {option_name('repeats')} sum"
                )
        if others:
            self._drop(rows[sums], "subtotal", fault=False)
            is_plain = others == [whole] and "total" in labels[others[0]].casefold()
            (self.ledger.notes.append if is_plain else self.ledger.alert)(
                f"left out of {key.name!r}, as sums of others: {listing(labels[i] for i in others)}"
            )


def combined(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A number from 0 for each distinct row of some columns of numbers."""
    rows = pl.DataFrame({str(i): column for i, column in enumerate(columns)}).to_struct()
    return rows.rank("dense").to_numpy().astype(np.int64) - 1


def _is_code(column: pl.Series) -> bool | None:
    """False for words, true for codes, and `None` for measures and dates, which name no part."""
    sample, words = column.gather_every(max(1, len(column) // 500)), set(names.words(column.name))
    numbers = to_numbers(sample, ".")
    if 2 * numbers.count() <= clean_text(sample).count():
        return None if date_detail(sample, named=False) >= Detail.DAY else False
    if words & (names.IDENTIFIER | names.PLACE | {"age"}):
        return True
    is_measure = words & (names.COUNT | names.POPULATION | {"deaths"}) or (numbers % 1 > 0).any()
    return None if is_measure or column.n_unique() > _MOST_CODES else True
