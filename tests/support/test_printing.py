import io
import sys

import pytest

from motac_jax.support.printing import printable


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "α ≥ 0, λ é ő 通"),
        ("cp1252", r"\u03b1 \u2265 0, \u03bb é \u0151 \u901a"),
        ("ascii", r"\u03b1 \u2265 0, \u03bb \xe9 \u0151 \u901a"),
    ],
)
def test_only_what_the_console_lacks_is_escaped(encoding, expected, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert printable("α ≥ 0, λ é ő 通") == expected
