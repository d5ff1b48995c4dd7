"""Compare the package with `surface.toml`, the list of what the last release's manual shows.

At a release, run `python -m tests.released.surface`. It prints the public words that the manual
now shows and the list lacks, and those that the list has and the manual no longer shows. Edit the
list to match. It compares bare words, so pass over any that the manual uses for something else.
"""

import builtins
import dataclasses
import functools
import inspect
import json
import re
import tomllib
from pathlib import Path

import polars as pl
import typer

import motac_jax as mj
from motac_jax.cli.app import app

ROOT = Path(__file__).parents[2]
RELEASED = tomllib.loads(Path(__file__).with_name("surface.toml").read_text("utf-8"))
COMMANDS = typer.main.get_command(app).commands


def named(path):
    """What a dotted name stands for, in `motac_jax` or else among Python's own names."""
    home = builtins if hasattr(builtins, path) else mj
    return functools.reduce(getattr, path.split("."), home)


def parameters(function):
    """Those that a caller gives, by name."""
    found = inspect.signature(function.__init__ if isinstance(function, type) else function)
    return {name: p for name, p in found.parameters.items() if name != "self"}


def breaks(shown, function):
    """How a call that suits the signature `shown`, given as text, could fail with `function`."""
    old, new = parameters(eval(f"(lambda {shown}: None)")), parameters(function)
    if any(p.kind is p.VAR_KEYWORD for p in new.values()):  # they are handed on to `fit`
        new = new | {n: p for n, p in parameters(mj.fit).items() if p.kind is p.KEYWORD_ONLY}
    new = {name: p for name, p in new.items() if p.kind is not p.VAR_KEYWORD}

    def positional(each):
        return [name for name, p in each.items() if p.kind is not p.KEYWORD_ONLY]

    def required(each):
        return {name for name, p in each.items() if p.default is p.empty}

    faults = [f"{name} is gone" for name in old if name not in new]
    faults += [f"{name} is required" for name in sorted(required(new) - required(old))]
    if positional(new)[: len(positional(old))] != positional(old):
        faults.append("the positions changed")
    return faults


def members(thing):
    """A class's members, an object's attributes, a table's columns, or a dict's keys."""
    if isinstance(thing, dict):
        return set(thing)
    if isinstance(thing, pl.DataFrame):
        return set(thing.columns)
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return {*dir(thing), *(field.name for field in fields)}


def options(command):
    """The options that a command takes."""
    return {each for p in command.params for each in (*p.opts, *p.secondary_opts) if each[0] == "-"}


def manual():
    """The code in the README, the docs and the notebooks: blocks, cells, and text in backticks."""
    prose = [path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]]
    code = []
    for path in ROOT.glob("notebooks/*.ipynb"):
        for cell in json.loads(path.read_text("utf-8"))["cells"]:
            (code if cell["cell_type"] == "code" else prose).append("".join(cell["source"]))
    spans = re.findall(r"```.*?```|`[^`]+`", "\n".join(prose), re.DOTALL)
    return "\n".join(code + spans)


def public_words():
    """Every exported name, with its members and keywords, and every command and option."""
    found = {*mj.__all__, *COMMANDS}.union(*map(options, COMMANDS.values()))
    for thing in map(named, mj.__all__):
        if isinstance(thing, type) and issubclass(thing, Exception):
            continue
        own = members(thing) if isinstance(thing, type) else set()
        own = {name for name in own if not name.startswith("_")}
        calls = [thing, *filter(callable, (getattr(thing, name, None) for name in own))]
        found |= own.union(*map(parameters, calls))
    return found


def words(text):
    """The identifiers and options in a text."""
    return set(re.findall(r"--[a-z][\w-]*|\w+", text))


def differences():
    """The words to add to the list, and those to take out of it."""
    shown = words(manual()) | set(mj.__all__)
    # The manual says that each keyword of `read_events` is an option too.
    shown |= {f"--{name.replace('_', '-')}" for name in shown & set(parameters(mj.read_events))}
    listed = words(json.dumps(RELEASED).replace("\\n", " "))
    positions = words(" ".join(call.partition("*,")[0] for call in RELEASED["calls"].values()))
    public = public_words()
    return (shown & public) - listed, (listed & public) - shown - positions


if __name__ == "__main__":
    for title, found in zip(
        ("Shown, not listed:", "Listed, not shown:"), differences(), strict=True
    ):
        print(title, *sorted(found))
