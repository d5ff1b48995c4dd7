"""Text for a console that lacks some characters, as a Windows code page lacks Greek."""

import sys


def printable(text: str) -> str:
    """`text`, with a backslash escape for each character that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
