"""The command `motac-jax`."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from motac_jax import __version__
from motac_jax.cli import backtest, demo, fit, forecast, inspect, simulate, update
from motac_jax.cli.console import complain
from motac_jax.cli.options import with_groups
from motac_jax.support.errors import MotacError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown")

for command in (
    demo.demo,
    inspect.inspect,
    fit.fit,
    forecast.forecast,
    update.update,
    backtest.backtest,
    simulate.simulate,
    simulate.recover,
):
    app.command()(with_groups(command))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"motac-jax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Forecast event counts on a grid, or in your own areas, with a road-constrained Hawkes model.

    Start with `motac-jax demo`. For your own data: `inspect`, `backtest`, `fit`, `forecast`,
    and with each newer export, `update`.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 1 for bad input, 2 for bad usage."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return app(arguments, prog_name="motac-jax", standalone_mode=False) or 0
    except typer.TyperException as error:
        complain("error", f"{error.format_message()} See --help.")
        return 2
    except (MotacError, OSError) as error:
        complain("error", error)
    except MemoryError:
        complain("error", "out of memory; use larger cells, a longer step or a shorter cutoff")
    return 1
