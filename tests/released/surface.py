"""The public surface as plain values. At a release, `python -m` on this module prints it."""

import contextlib
import dataclasses
import inspect
import io
import json
import os
import tempfile
import typing

import numpy as np
import polars as pl
import typer

import motac_jax as mj
from motac_jax.cli.app import app, main

RUNS = {
    "inspect": "inspect e.csv",
    "fit": "fit e.csv --end 2024-05-31 --calendar weekday --out m.motac",
    "fit another model": "fit e.csv --model cell-mean --out other.motac",
    "forecast": "forecast m.motac --events e.csv --horizon 1 --out f.csv",
    "backtest": "backtest e.csv --holdout 48",
    "simulate": "simulate m.motac --steps 20 --out s.csv",
    "recover": "recover --cell-size 2000 --lags 1 --calendar none --steps 50 --replicates 2",
}


def signature(function):
    """Each parameter's kind and default, in order."""
    return {
        name: [p.kind.name, "required" if p.default is p.empty else _shown(p.default)]
        for name, p in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    }


def _shown(default):
    return "an object" if dataclasses.is_dataclass(default) else repr(default)


def python():
    """The signature of each public name and member; `None` for one that is not called."""
    found = {}
    for name in mj.__all__:
        thing = getattr(mj, name)
        if isinstance(thing, type) and issubclass(thing, Exception):
            found |= {f"{name} is a {base.__name__}": None for base in thing.__mro__[:-2]}
            continue
        found[name] = signature(thing.__init__ if isinstance(thing, type) else thing)
        if isinstance(thing, type):
            found[name].pop("self", None)
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            for member in sorted({*dir(thing), *(field.name for field in fields)}):
                if not member.startswith("_"):
                    value = getattr(thing, member, None)
                    found[f"{name}.{member}"] = signature(value) if callable(value) else None
    return found


def flags():
    """For each command's argument and flag: whether it is required, its default and choices."""
    return {
        f"{name} {flag}": [p.required, repr(p.default), _choices(hints[p.name])]
        for name, command in typer.main.get_command(app).commands.items()
        for hints in [command.callback.__annotations__]
        for p in command.params
        for flag in (*p.opts, *p.secondary_opts)
    }


def _choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [choice for inner in typing.get_args(hint) for choice in _choices(inner)]


def key_paths(value, path=""):
    """The dotted path of every key in a JSON value."""
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, f"{path}[]")}
    if isinstance(value, dict):
        return {path}.union(*(key_paths(item, f"{path}.{key}") for key, item in value.items()))
    return {path}


def json_keys():
    """The keys that each of `RUNS` prints, on synthetic events in the current folder."""
    rng = np.random.default_rng(0)
    time = np.datetime64("2024-01-01", "ms") + rng.integers(200 * 86_400_000, size=2000)
    lon, lat = rng.uniform((10, 50), (10.012, 50.008), (2000, 2)).T
    pl.DataFrame({"time": time, "lon": lon, "lat": lat}).write_csv("e.csv")
    found = {}
    for name, line in RUNS.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([*line.split(), "--json"]) == 0
        found[name] = sorted(key_paths(json.loads(printed.getvalue())))
    return found


if __name__ == "__main__":
    os.environ["JAX_COMPILATION_CACHE_DIR"] = ""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        groups = {"python": python(), "flags": flags(), "json": json_keys()}
    entries = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in group.items())
        + "\n}"
        for title, group in groups.items()
    )
    print("{" + ",\n".join(entries) + "}")
