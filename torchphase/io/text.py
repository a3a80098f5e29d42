"""Bytes that people saved, as text."""

import codecs
import logging
import re

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
# The five bytes that Windows-1252 lacks become letters, so that names that differ still do.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(0x100 + byte)
    for byte in range(0x80, 0x100)
}


def decode_text(data: bytes, source: object = "the text") -> str:
    """By the byte-order mark; else UTF-16 by its zeros, UTF-8, or Windows-1252 with a warning.

    A wrong code page can misspell the name of a part, but changes no number.
    """
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:400]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return data.decode(encoding, "replace")
    text = data.decode("utf-8", "surrogateescape").lstrip("\ufeff")
    if "\0" in text.rstrip("\0"):  # no text at all, which is for the caller to say
        return text
    if stray := _NOT_UTF8.search(text):
        text = text.translate(_WINDOWS_1252)
        row = len(re.findall(r"\r\n?|\n", text[: stray.start()])) + 1
        log.warning(
            "%s: row %d is not UTF-8, so it is read as Windows-1252; "
            "if names come out wrong, save the file as UTF-8",
            source,
            row,
        )
    return text
