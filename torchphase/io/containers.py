"""Archives and XML, opened within the size limit and without fetching or expanding anything."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

from torchphase.errors import InputError, blaming
from torchphase.memory import is_out_of_memory
from torchphase.text import decode_text

LARGEST_FILE = 64 << 20
"""Bytes of a file of notes, and of all that an archive unpacks to."""

MOST_MARKUP = 1_500_000
"""Elements and attributes of an XML file: seven times those of a whole string quartet."""

_DECLARATION = re.compile(rb"<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", re.IGNORECASE)


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Libraries raise many types on bad content, and plain ``Exception``."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | ImportError) or is_out_of_memory(error):
            raise  # the last two are no fault of the file
        reason = " ".join(str(error).split())[:80] or type(error).__name__
        raise InputError(f"is damaged, or is not a readable {kind} ({reason})") from error


@contextmanager
def reading(path: Path, kind: str) -> Iterator[str]:
    """A file's text. Whatever goes wrong in taking it apart is blamed on the file."""
    with blaming(path):
        text = text_of(path.read_bytes(), path)
        with damaged(kind):
            yield text


def open_archive(data: bytes) -> zipfile.ZipFile:
    """``zipfile`` unpacks no member past its stated size."""
    with damaged("archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > LARGEST_FILE:
        raise InputError(f"unpacks to more than the limit of {LARGEST_FILE >> 20} MB for notes")
    return archive


def text_of(data: bytes, source: object) -> str:
    """As `decode_text`, but XML that is not UTF-8 may declare its code page."""
    if declared := _DECLARATION.match(data):
        for encoding in ("utf-8", declared[1].decode()):
            with suppress(LookupError, ValueError):
                return data.decode(encoding)
    return decode_text(data, source)


def parse_xml(text: str, most_alike: int = MOST_MARKUP) -> ElementTree.Element:
    """``most_alike`` limits the elements of any one name."""
    if "<!ENTITY" in text:
        raise InputError("declares XML entities, which are not read")
    if text.count("<") - text.count("</") + text.count("=") > MOST_MARKUP:
        raise InputError(f"has more than the limit of {MOST_MARKUP} XML elements and attributes")
    names = Counter(map(re.Match.group, re.finditer(r"<\w[\w:.-]{0,40}", text)))
    for name, count in names.most_common(1):
        if count > most_alike:
            raise InputError(f"has more than the limit of {most_alike} {name}> elements")
    with damaged("XML"):
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text.rstrip("\0\x1a")))
