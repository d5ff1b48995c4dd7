"""Whatever a program written against a release could use is still there. Additions are free."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# The first has its released default with --no-drift, and the others have theirs in a city.
CHOSEN_FROM_DATA = dict.fromkeys(["--family", "--cell-size", "--step", "--cutoff"], "None")


def breaks(old, new):
    """How a call that suited the signature `old` could fail, or change, under `new`."""
    found = [f"{name} changed" for name in old if new.get(name) != old[name]]
    for name, (kind, default) in new.items():
        if name not in old and default == "required" and not kind.startswith("VAR"):
            found.append(f"{name} is newly required")
    before, after = ([name for name in each if each[name][0] in POSITIONAL] for each in (old, new))
    return found + ["the order changed"] * (after[: len(before)] != before)


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    old = surface.signature(lambda a, b=1, *, c=2: None)
    assert not breaks(old, surface.signature(lambda a, b=1, d=0, *, c=2, e=0: None))
    for changed in (
        lambda a, b=1: None,
        lambda a, b=1, *, c=3: None,
        lambda a, *, b=1, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=1, *, c=2, e: None,
    ):
        assert breaks(old, surface.signature(changed))


def test_names_members_and_signatures():
    now = surface.python()
    assert not RELEASED["python"].keys() - now.keys()
    found = {name: breaks(old, now[name]) for name, old in RELEASED["python"].items() if old}
    assert not {name: faults for name, faults in found.items() if faults}


def test_commands_and_flags():
    now = surface.flags()
    for flag, (required, default, choices) in RELEASED["flags"].items():
        assert now[flag][:2] == [required, CHOSEN_FROM_DATA.get(flag.split()[-1], default)], flag
        assert set(choices) <= set(now[flag][2]), flag
    commands = {flag.split()[0] for flag in RELEASED["flags"]}
    added = now.keys() - RELEASED["flags"].keys()
    assert not [flag for flag in added if now[flag][0] and flag.split()[0] in commands]


@pytest.mark.slow
@pytest.mark.filterwarnings("default::motac_jax.MotacWarning")
def test_json_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    now = surface.json_keys()
    assert not [(run, k) for run, keys in RELEASED["json"].items() for k in set(keys) - {*now[run]}]
