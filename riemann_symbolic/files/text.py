"""Encodings and line ends, settled once for every text format."""

import codecs
import re

_WIDE_ENCODINGS = {
    "utf-32-le": rb"\xff\xfe\0\0|[^\0]\0\0\0[^\0]\0\0\0",
    "utf-32-be": rb"\0\0\xfe\xff|\0\0\0[^\0]\0\0\0[^\0]",
    "utf-16-le": rb"\xff\xfe|[^\0]\0[^\0]\0",
    "utf-16-be": rb"\xfe\xff|\0[^\0]\0[^\0]",
}


def plain_text(data: bytes) -> bytes:
    """The text with one byte per ASCII character, no byte-order mark and Unix line ends."""
    for encoding, start in _WIDE_ENCODINGS.items():
        if re.match(start, data):
            data = data.decode(encoding, errors="replace").encode()
            break
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        # Windows doubles the CR of a CRLF that is written in text mode.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def decoded(text: bytes) -> str:
    """Any code page will do for titles and labels: the numbers are ASCII in all of them."""
    try:
        return text.decode().replace("\N{MINUS SIGN}", "-")
    except UnicodeDecodeError:
        return text.decode("latin-1")


def quote(line: bytes | str) -> str:
    shown = (line if isinstance(line, str) else line.decode(errors="replace")).strip()
    return repr(shown if len(shown) <= 70 else shown[:70] + "...")
