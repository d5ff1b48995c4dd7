"""The account of a table's rows: each is kept, or dropped for exactly one reason."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from motac_jax.support.errors import DataWarning, InputError


@dataclass
class Ledger:
    """Which rows are still in use, and what became of the others.

    Attributes:
        keep: `(rows,)`, true for the rows in use.
        notes: What was chosen, repaired or assumed, in words.
        dropped: Rows by the first reason that applied to them.
        alerts: The repairs and doubts that the user should hear of.
        faults: The reasons in `dropped` that the user did not ask for.
        remarks: Notes that count rows, which wait until it is known which rows stay.
        whole: In the account of a `part`, the `keep` of all the rows.
    """

    keep: np.ndarray
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    alerts: list[str] = field(default_factory=list)
    faults: set[str] = field(default_factory=set)
    remarks: list[tuple[str, np.ndarray, np.ndarray, bool]] = field(default_factory=list)
    whole: np.ndarray | None = None

    def part(self, rows: slice) -> "Ledger":
        """The account of some of the rows, whose entries are entries of this one."""
        return replace(self, keep=self.keep[rows], whole=self.keep)

    def drop(self, rows: np.ndarray, reason: str, *, fault: bool = True, remedy: str = "") -> None:
        """Leave out the rows in the mask `rows`; an error, with the `remedy`, if none remains."""
        if not rows.any() or not (n := int(np.count_nonzero(rows & self.keep))):
            return
        self.keep &= ~rows
        self.dropped[reason] = self.dropped.get(reason, 0) + n
        if fault:
            self.faults.add(reason)
        if not (self.keep if self.whole is None else self.whole).any():
            raise InputError(
                f"no row is left ({in_words(self.dropped)}); {remedy or 'check the table'}"
            )

    def alert(self, note: str) -> None:
        """Note something that the user should check."""
        self.notes.append(note)
        self.alerts.append(note)

    def remark(self, what: str, rows: np.ndarray, *, alert: bool = False) -> None:
        """Note `what`, with the number of the rows at the indices `rows` that stay to the end."""
        self.remarks.append((what, self.keep, rows, alert))

    def kept(self, values: np.ndarray) -> np.ndarray:
        """The values of the rows in use."""
        return values[self.keep] if self.dropped else values

    def close(self) -> tuple[str, ...]:
        """The notes, after one warning for all faults and alerts at the caller's caller."""
        totals: Counter[tuple[str, bool]] = Counter()
        for what, keep, rows, alert in self.remarks:
            totals[what, alert] += int(np.count_nonzero(keep[rows]))
        for (what, alert), n in (+totals).items():
            (self.alert if alert else self.notes.append)(f"{what}: {n:,}")
        faults = [
            f"{n:,} of {len(self.keep):,} rows dropped: {reason}"
            for reason, n in self.dropped.items()
            if reason in self.faults
        ]
        if messages := [*faults, *dict.fromkeys(self.alerts)]:
            warnings.warn("; ".join(messages), DataWarning, stacklevel=3)
        return tuple(dict.fromkeys(self.notes))


def in_words(dropped: Mapping[str, int]) -> str:
    """Reasons and their rows on one line."""
    return ", ".join(f"{reason}: {n:,}" for reason, n in dropped.items())
