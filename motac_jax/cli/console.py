"""Printing. Results go to standard output; progress, warnings and errors go to standard error."""

import json
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
    """Run a command's work with a progress display, then print what it added to the `Output`.

    Each distinct warning is printed once, when the work next reports progress or else at its end.
    """
    output = Output()
    printed: list[str] = []

    def print_warnings() -> None:
        while caught:
            message = str(caught.pop(0).message)
            if message not in printed:
                printed.append(message)
                complain("warning", message)

    with warnings.catch_warnings(record=True) as caught, _progress_display(print_warnings):
        warnings.simplefilter("always", MotacWarning)
        try:
            yield output
        finally:
            print_warnings()
    if as_json:
        output.values["warnings"] = [*printed, *output.values.get("warnings", ())]
        print(json.dumps(_json_safe(output.values), allow_nan=False, indent=2))
        return
    console = Console(markup=False, emoji=False, highlight=False)
    for number, block in enumerate(output.blocks):
        console.print(*["\n"] * bool(number), end="")
        console.print(block, soft_wrap=isinstance(block, str) and not console.is_terminal)


@contextmanager
def _progress_display(on_progress: Callable[[], None]) -> Iterator[None]:
    """A spinner and a bar on standard error, if that is a terminal."""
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
        on_progress()
        display.tasks[0].total = total or None
        display.update(task, description=plain(name), completed=done)

    with display, progress.listening(update):
        yield


def _json_safe(value: Any) -> Any:
    """`value` with null in place of NaN and infinity, which JSON does not have."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
