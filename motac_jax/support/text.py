"""From the bytes of a text file to UTF-8, and the separator of a table in it."""

import io
import re
import shutil
from collections.abc import Iterable
from itertools import islice
from typing import IO

from motac_jax.support.errors import UnreadableError

# What Excel, Notepad and databases write. Rarer code pages would only be chosen by mistake.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp1254", "gb18030", "cp932", "cp949", "mac-roman"),
)
_BLOCK_BYTES = 2**17
# None of the bytes that end a word here can be the second byte of a Chinese or Japanese character.
_WORD = re.compile(rb"[^\x00-\x2f;]+")
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**13


def detect_encoding(stream: IO[bytes]) -> str | None:
    """The name of the codec that chardet finds likeliest, or `None` if the content is not text."""
    if not (sample := _sample_beyond_ascii(stream)):
        return "ascii"
    import chardet

    return chardet.detect(sample, include_encodings=_ENCODINGS, compat_names=False)["encoding"]


def is_guess(encoding: str) -> bool:
    """Whether a detected encoding may be wrong. Code pages look alike, and Unicode does not."""
    return not encoding.startswith(("ascii", "utf"))


def _sample_beyond_ascii(stream: IO[bytes]) -> bytes:
    """The bytes to tell an encoding by; empty if all are ASCII characters.

    Detectors are tuned to prose. A table is mostly digits and repeats, and its first accent may
    come late, so the sample is the distinct words that hold a byte beyond ASCII.
    """
    block = stream.read(_BLOCK_BYTES)
    if b"\0" in block[:256]:
        return block  # UTF-16, UTF-32 or binary, which show in the pattern of their zeros
    while block and block.isascii():
        block = stream.read(_BLOCK_BYTES)
    words = dict.fromkeys(_WORD.findall(block + stream.read(_BLOCK_BYTES)))
    return b" ".join(word for word in words if not word.isascii())


def to_utf8(data: bytes, encoding: str) -> bytes:
    """Text in `encoding` as UTF-8, with no byte-order mark and a line feed in every line end."""
    if encoding == "ascii" and data.isascii() and not _LONE_RETURN.search(data):
        return data  # large exports mostly are so already, and a copy would double their time
    try:
        source = io.TextIOWrapper(io.BytesIO(data), encoding)
        target = io.TextIOWrapper(recoded := io.BytesIO(), "utf-8", newline="\n")
        target.write(source.read(1).removeprefix("\ufeff"))
        shutil.copyfileobj(source, target)
    except UnicodeDecodeError as error:
        around = error.object[max(error.start - 20, 0) : error.end + 20]
        raise UnreadableError(f"it is not all {encoding}, as in {around!r}") from None
    except (LookupError, UnicodeError) as error:
        raise UnreadableError(str(error)) from None
    target.flush()
    return recoded.getvalue()


def detect_separator(lines: Iterable[str], candidates: str) -> str:
    """The one of the `candidates` with which CleverCSV finds the first rows most alike.

    A table of one column has no separator, and gets the first candidate.
    """
    from clevercsv import Detector

    # A long preamble of comments would pass for a table that is separated by spaces.
    rows = islice((line for line in lines if not line.startswith("#")), _SAMPLE_LINES)
    sample = "".join(rows)[:_SAMPLE_CHARACTERS].replace("\0", "")
    dialect = Detector().detect(sample, delimiters=list(candidates))
    return (dialect and dialect.delimiter) or candidates[0]
