"""Text for a console that lacks some characters, as a Windows code page lacks Greek."""

import codecs
import sys
import unicodedata

SPELL_OUT = "motac_jax.spell_out"
"""The name of an encoding error handler that writes α as alpha and ≥ as >=."""

_SIGNS = {"−": "-", "–": "-", "—": "-", "≥": ">=", "≤": "<=", "≈": "~", "∞": "inf", "×": "x"}
_SIGNS |= {"±": "+/-", "°": " deg", "©": "(c)", "→": "->"}


def printable(text: str) -> str:
    """`text`, with what standard output cannot encode spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def _spelled(character: str) -> str:
    name = unicodedata.name(character, "")
    if character in _SIGNS:
        return _SIGNS[character]
    if name.startswith("GREEK SMALL LETTER") and len(name.split()) == 4:
        return name.split()[-1].lower().replace("lamda", "lambda")
    if name.startswith("BOX DRAWINGS"):
        is_corner = " AND " in name or "ARC" in name
        return "+" if is_corner else "|" if "VERTICAL" in name else "-"
    if name.startswith("BRAILLE"):  # the frames of a spinner
        return "*"
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (unaccented or character.encode("ascii", "backslashreplace")).decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)
