"""Printing. Results go to standard output; progress, warnings and errors go to standard error."""

import json
import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from motac_jax.support import progress
from motac_jax.support.errors import MotacWarning

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def plain(text: Any) -> str:
    """Users' text, with nothing left in it that a terminal would act on."""
    return _CONTROL.sub(" ", str(text))


def complain(kind: str, message: Any) -> None:
    """One line on standard error."""
    print(f"{kind}: {' '.join(plain(message).split())}", file=sys.stderr)


@dataclass
class Output:
    """What a command has to say, as JSON values and as text for a person."""

    values: dict[str, Any] = field(default_factory=dict)
    blocks: list[str | Table] = field(default_factory=list)

    def say(self, *lines: str) -> None:
        """Add a paragraph."""
        if lines:
            self.blocks.append(plain("\n".join(lines)))

    def table(self, heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Add a table."""
        table = Table(*map(plain, heading), box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for column in table.columns:
            column.overflow = "fold"
        for row in rows:
            table.add_row(*(_cell(value) for value in row))
        self.blocks.append(table)

    def account(self, dropped: Mapping[str, int], notes: Sequence[str]) -> None:
        """Report the rows left out and what was assumed."""
        self.values |= {"dropped": dict(dropped), "notes": list(notes)}
        self.say(
            *(f"Dropped {n:,} row{'s' * (n != 1)}: {reason}" for reason, n in dropped.items()),
            *(f"Note: {note}" for note in notes),
        )


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else plain(value)


@contextmanager
def reporting(as_json: bool) -> Iterator[Output]:
    """Run a command's work with a progress display, then print what it added to the `Output`."""
    output, raised = Output(), []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in raised:
            raised.append(str(message))
            complain("warning", message)

    with warnings.catch_warnings(), _progress_display():
        warnings.simplefilter("always", MotacWarning)
        warnings.showwarning = show
        yield output
    if as_json:
        output.values["warnings"] = [*raised, *output.values.get("warnings", ())]
        print(json.dumps(_strict(output.values), allow_nan=False, indent=2))
        return
    console = Console(markup=False, emoji=False, highlight=False)
    for number, block in enumerate(output.blocks):
        console.print(*["\n"] * bool(number), end="")
        console.print(block, soft_wrap=isinstance(block, str) and not console.is_terminal)


@contextmanager
def _progress_display() -> Iterator[None]:
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    display = Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = display.add_task("Starting", total=None)

    def update(name: str, done: int, total: int) -> None:
        display.tasks[0].total = total or None
        display.update(task, description=plain(name), completed=done)

    with display, progress.listening(update):
        yield


def _strict(value: Any) -> Any:
    """`value` with null in place of NaN and infinity, which JSON does not have."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
