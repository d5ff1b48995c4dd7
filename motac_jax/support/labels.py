"""Names and codes in users' tables, which are spelled in many ways."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_INVISIBLE = re.compile("[\0\u200b-\u200f\ufeff]")
_SPREADSHEET_GUARD = re.compile(r"""^="(.*)"$|^'(?=[-=+@\d])(.*)$""")


def as_label(value: Any) -> str:
    """A value as text with single spaces; "" if it is missing. The number 12.0 is "12"."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else " ".join(_INVISIBLE.sub("", str(value)).split())


def as_labels(values: Any) -> np.ndarray:
    """`as_label` of each of some values, as an array of objects."""
    distinct, which = factorized(np.asarray(values, dtype=object))
    return np.array(list(map(as_label, distinct)), dtype=object)[which]


def folded(label: str) -> str:
    """A label without its letter case and spaces."""
    return re.sub(r"(?<!\d) | (?!\d)", "", unicodedata.normalize("NFKC", label).casefold())


def _without_padding(label: str) -> str:
    """`folded`, and without what spreadsheets add to a code or take from it: `007`, `7.0`, `'7`."""
    text = folded(_SPREADSHEET_GUARD.sub(r"\1\2", label))
    if re.fullmatch(r"\d+[.,]\d+", text):
        text = text.replace(",", ".").rstrip("0").removesuffix(".")
    return re.sub(r"(?<![\d.])0+(?=\d)", "", text)


def bare(label: str) -> str:
    """`_without_padding`, and without accents or any punctuation that is not between digits."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", _without_padding(label)))
    kept = re.split(r"((?:^-|\d\W+)(?=\d))", text)  # with the signs and separators of numbers
    kept[::2] = [re.sub(r"[-_.,;:/'’`´()&#]", "", part) for part in kept[::2]]
    return "".join(kept)


def matches(labels: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """For each label, the positions of the `names` that match it by the strictest rule possible."""
    found: list[list[int]] = [[] for _ in labels]
    for simplified in (str, folded, _without_padding, bare):
        if all(found):
            break
        known: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            known.setdefault(simplified(name), []).append(position)
        known.pop("", None)
        found = [
            f or known.get(simplified(label), []) for f, label in zip(found, labels, strict=True)
        ]
    return found


def factorized(labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The distinct labels in order of appearance, and which of them each one is."""
    each = labels.tolist()
    number = {label: index for index, label in enumerate(dict.fromkeys(each))}
    return list(number), np.fromiter(map(number.__getitem__, each), np.int32, len(each))


def listing(names: Iterable[object], most: int = 12, width: int = 40) -> str:
    """Names or values, quoted and cut short, for a one-line message."""
    shown = [repr(str(name)[:width]) for name in names]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
