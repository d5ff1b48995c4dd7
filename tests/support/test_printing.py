import io
import sys

import polars as pl
import pytest

from motac_jax.support.printing import printable


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "α ≥ 0, λ é ő 通"),
        ("cp1252", r"alpha >= 0, lambda é o \u901a"),
        ("ascii", r"alpha >= 0, lambda e o \u901a"),
    ],
)
def test_only_what_the_console_lacks_is_spelled_out(encoding, expected, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert printable("α ≥ 0, λ é ő 通") == expected


def test_a_table_keeps_its_shape(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    table = printable(str(pl.DataFrame({"a": [1], "b": [2]}))).splitlines()
    assert (table[1], table[-2]) == ("+-----+-----+", "| 1   | 2   |")
