"""The time of every row of a record, whose sections may write their dates in different ways."""

from contextlib import suppress

import numpy as np
import polars as pl

from motac_jax.data.events import Resolution
from motac_jax.data.ledger import Ledger
from motac_jax.reading.formats.sources import naming_files
from motac_jax.reading.numbers import is_blank
from motac_jax.reading.record.sections import Section, concatenated
from motac_jax.reading.time.clocks import DAY_US
from motac_jax.reading.time.dates import AmbiguousOrderError
from motac_jax.reading.time.timestamps import TimeReader
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing


def read_times(
    sections: list[Section], reader: TimeReader, ledger: Ledger
) -> tuple[np.ndarray, list[TimeReader]]:
    """Every row's time, and the reader that each section used; `reader` gives the options.

    A section whose dates could be day first or month first takes the order of the others.
    """

    def read(section: Section, order: str | None) -> tuple[pl.Series, TimeReader]:
        own = TimeReader(order, reader.timezone)
        with naming_files(section.label):
            return own.read(section.columns("time")), own

    settled = {}
    for number, section in enumerate(sections):
        with suppress(*[AmbiguousOrderError] * (len(sections) > 1)):
            settled[number] = read(section, reader.date_order)
    order = shared_order([own for _, own in settled.values()])
    found = [settled.get(number) or read(section, order) for number, section in enumerate(sections)]
    for section, (times, own) in zip(sections, found, strict=True):
        share = ledger.part(section.rows)
        share.notes.extend(own.notes)
        share.remark("rows with no readable time of day, put at 00:00", own.rows_without_clock)
        for alert in own.alerts:
            share.alert(alert)
        if times.has_nulls():
            with naming_files(section.label):
                _drop_undated(times, section.columns("time"), share)
    return concatenated([times.to_numpy() for times, _ in found]), [own for _, own in found]


def shared_order(readers: list[TimeReader]) -> str | None:
    """The order of day and month, if all the readers that needed one found the same."""
    orders = {reader.order_used for reader in readers} - {None}
    return orders.pop() if len(orders) == 1 else None


def _drop_undated(times: pl.Series, written: list[pl.Series], ledger: Ledger) -> None:
    remedy = f"name the column of dates with {option_name('time')}"
    ledger.drop(is_blank(written[0]).to_numpy(), "blank time", remedy=remedy)
    if len(rows := np.flatnonzero(times.is_null().to_numpy() & ledger.keep)):
        example = listing(column[int(rows[0])] for column in written)
        example = f"{example} in {listing(column.name for column in written)} is not a date"
        if 2 * len(rows) > ledger.keep.sum():
            raise InputError(f"{example}, nor are most others; write 2024-01-31, or {remedy}")
        ledger.drop(times.is_null().to_numpy(), "unreadable time")
        ledger.notes.append(example)


def resolution_of(times: np.ndarray, readers: list[TimeReader]) -> Resolution:
    """How finely the times vary: exports pad a date with a fixed hour, a month with a first day."""
    if any(reader.month_only for reader in readers):
        return "month"
    ticks = times.view(np.int64)
    fixed = ticks[0] % DAY_US
    if (fixed and len(ticks) < 20) or any((t % DAY_US != fixed).any() for t in (ticks[:99], ticks)):
        return "time"
    days = pl.Series(ticks // DAY_US).unique().to_numpy().astype("M8[D]")
    return "month" if len(days) >= 3 and (days == days.astype("M8[M]")).all() else "day"
