"""Bytes that people saved, as text."""

import codecs
import logging
import re
from contextlib import suppress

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
_WESTERN = re.compile(
    rb"(?:[\0-\x7f]|[\x8a\x8c\x8e\x91-\x94\x96\x97\x9a\x9c\x9e\xa0\xa9-\xab\xae\xb0\xb4\xb7\xba\xbb\xc0-\xff]{1,2}(?![\x80-\xff]))*+"
)
_SCRIPTS = (
    ("shift_jis", re.compile(r"[\0-\x7f\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]*+")),
    ("cp1251", re.compile(r"(?:[\0-\x7f]|[А-ЯЁ]?[а-яё]++(?![А-Я]))*+")),
    ("euc_kr", re.compile(r"[\0-\x7f\uac00-\ud7a3]*+")),
    ("gb2312", re.compile(r"[\0-\x7f\u3000-\u30ff\u4e00-\u9fff]*+")),
    ("cp932", re.compile(r".*", re.DOTALL)),
)
"""Code pages in the order in which they are tried, each with the text that would confirm it."""


def decode_names(names: list[bytes]) -> list[str]:
    """Each as UTF-8 if it can be, and the others in the one code page that suits them all."""
    texts = [name.decode("utf-8", "surrogateescape") for name in names]
    older = [bool(_NOT_UTF8.search(text)) for text in texts]
    page = _code_page(b"\n".join(name for name, old in zip(names, older, strict=True) if old))
    return [
        name.decode(page) if old and page else text.translate(_WINDOWS_1252)
        for name, text, old in zip(names, texts, older, strict=True)
    ]


def _code_page(data: bytes) -> str | None:
    """None for Windows-1252, in which other scripts come out as runs of accents and signs."""
    if _WESTERN.fullmatch(data) or not re.search(rb"[\x80-\xff].?[\x80-\xff]", data):
        return None
    for page, script in _SCRIPTS:
        with suppress(UnicodeDecodeError):
            if script.fullmatch(data.decode(page)):
                return page
    return None


def decode_text(data: bytes, source: object = "the text") -> str:
    """By the byte-order mark; else UTF-16 by its zeros, UTF-8, or a code page with a warning.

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
        row = len(re.findall(r"\r\n?|\n", text[: stray.start()])) + 1
        page = _code_page(data) if text[: stray.start()].isascii() else None
        text = data.decode(page) if page else text.translate(_WINDOWS_1252)
        log.warning(
            "%s: row %d is not UTF-8, so it is read as %s; "
            "if names come out wrong, save the file as UTF-8",
            source,
            row,
            page or "Windows-1252",
        )
    return text
