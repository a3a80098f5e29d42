"""Bytes that people saved, as text."""

import codecs
import logging

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes) -> str:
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
    try:
        return data.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        log.warning("the notes are not UTF-8, so they are read as Windows-1252; check the names")
        return data.decode("cp1252", "replace")
