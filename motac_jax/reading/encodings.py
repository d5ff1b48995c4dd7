"""From the bytes of a text file to UTF-8."""

import codecs
from collections.abc import Collection

from motac_jax.reading import names
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = ("cp1252", "cp1250", "cp1251", "cp1254", "gb18030", "cp932", "cp949", "mac_roman")
_HEAD_BYTES = 2**16


def to_utf8(data: bytes, encoding: str | None, wanted: Collection[str], notes: list[str]) -> bytes:
    """Text as UTF-8 with no byte-order mark, and with a line feed in every line end."""
    encoding = encoding or _wide_encoding(data)
    if not encoding and sum(byte < 9 for byte in data[:256]) > 2:
        raise InputError(
            "the file is neither text nor a known kind of table; "
            "save it as CSV, Excel, Parquet, JSON Lines, GeoJSON, a GeoPackage or a Shapefile"
        )
    if not encoding and not data.isascii():
        encoding = _narrow_encoding(data, wanted, notes)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise InputError(
                f"the file cannot be read as {encoding} ({error}); give "
                f"{option_name('encoding')} the right one, such as utf-8 or cp1252"
            ) from None
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    head = data[:_HEAD_BYTES]
    if head.count(b"\r") > 1.5 * head.count(b"\n"):
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # DOS tools end a file with Ctrl-Z, and an interrupted copy with zeros.
    return data.rstrip(b"\x1a\0")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:1024:2], data[1:1024:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _narrow_encoding(data: bytes, wanted: Collection[str], notes: list[str]) -> str | None:
    """`None` for UTF-8; otherwise the code page in which the header makes most sense."""
    try:
        data.decode()
        return None
    except UnicodeDecodeError as error:
        start = data.rfind(b"\n", 0, error.start) + 1
    from charset_normalizer import from_bytes

    lines = data[start : start + _HEAD_BYTES].splitlines()
    sample = b"\n".join(line for line in lines[:-1] or lines if not line.isascii())
    likely = [match.encoding for match in from_bytes(sample, cp_isolation=list(_LEGACY))]
    # Latin code pages are hard to tell apart, and the Western one is by far the commonest.
    ranked = sorted(likely, key=lambda name: name != "cp1252") + list(_LEGACY)

    def sense(encoding: str) -> int:
        text = data[:4096].decode(encoding, errors="replace")
        cells = text.translate(str.maketrans(";\t|\r\n", ",,,,,")).split(",")
        return names.header_score(cells, wanted)

    ranked = sorted(dict.fromkeys(ranked), key=sense, reverse=True)
    encoding = next(name for name in ranked if _decodes(data, name))  # mac_roman always does
    notes.append(f"not UTF-8, so read as {encoding}; {option_name('encoding')} sets another")
    return encoding


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
