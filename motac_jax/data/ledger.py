"""The account of a table's rows: each is kept, or dropped for exactly one reason."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from motac_jax.support.errors import DataWarning, InputError


@dataclass
class Ledger:
    """Which rows are still in use, and what became of the others.

    Attributes:
        keep: `(rows,)`, true for the rows in use.
        notes: What was chosen, repaired or assumed, in words.
        dropped: Rows by the first reason that applied to them.
        alerts: The faults and repairs that the user did not ask for and should hear of.
    """

    keep: np.ndarray
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    alerts: list[str] = field(default_factory=list)

    def drop(self, rows: np.ndarray, reason: str, *, fault: bool = True, remedy: str = "") -> None:
        """Leave out the rows in the mask `rows`; an error, with the `remedy`, if none remains."""
        if not rows.any() or not (n := int(np.count_nonzero(rows & self.keep))):
            return
        self.keep &= ~rows
        self.dropped[reason] = self.dropped.get(reason, 0) + n
        if fault:
            self.alerts.append(f"{n:,} of {len(rows):,} rows dropped: {reason}")
        if not self.keep.any():
            raise InputError(
                f"no row is left ({in_words(self.dropped)}); {remedy or 'check the table'}"
            )

    def alert(self, note: str) -> None:
        """Note something that the user should check."""
        self.notes.append(note)
        self.alerts.append(note)

    def kept(self, values: np.ndarray) -> np.ndarray:
        """The values of the rows in use."""
        return values[self.keep] if self.dropped else values

    def warn(self) -> None:
        """One warning for all alerts, at the line that called the caller."""
        if self.alerts:
            warnings.warn("; ".join(self.alerts), DataWarning, stacklevel=3)


def in_words(dropped: Mapping[str, int]) -> str:
    """Reasons and their rows on one line."""
    return ", ".join(f"{reason}: {n:,}" for reason, n in dropped.items())
