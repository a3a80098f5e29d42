"""The MP3 files within one file, which people join end to end, and what each promises."""

import mmap
import re
from typing import BinaryIO, NamedTuple

_FRAME = rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]"
_MARKS = re.compile(
    rb"(?P<tag>ID3[\x02-\x04]\0.[\0-\x7f]{4})"
    rb"|(?P<old_tag>TAG[\0 -~\xa0-\xff]{93}[\0 \d]{4}.{28})(?=ID3|" + _FRAME + rb")"
    rb"|" + _FRAME + rb".{2,4}\0{7,32}(?P<counts>Xing|Info)\0\0\0(?P<flags>.)(?P<frames>.{4})",
    re.DOTALL,
)


class Mp3(NamedTuple):
    """Bytes ``start`` to ``end``. ``frames`` is what its Xing header promises, or 0."""

    start: int
    end: int
    frames: int


def mp3_files(file: BinaryIO) -> list[Mp3]:
    """One starts at each tag or Xing header that follows audio. Empty if the file is no MP3."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        found = []
        start = 0
        audio = 0
        frames = 0
        position = 0
        while data[audio : audio + 3] == b"ID3":
            position = audio = _after_tag(data, audio)
        if not re.match(rb"\0*" + _FRAME, data[audio : audio + 4096]):
            return []
        while mark := _MARKS.search(data, position):
            if data[audio : min(mark.start(), audio + 65536)].strip(b"\0"):
                found.append(Mp3(start, mark.start(), frames))
                start = mark.end() if mark["old_tag"] else mark.start()
                frames = 0
            position = _after_tag(data, mark.start()) if mark["tag"] else mark.end()
            audio = mark.start() if mark["counts"] else position
            if mark["counts"] and mark["flags"][0] & 1:
                frames = int.from_bytes(mark["frames"])
        if not found or re.match(rb"\0*" + _FRAME, data[audio : audio + 4096]):
            found.append(Mp3(start, len(data), frames))
        return found


def _after_tag(data: mmap.mmap, start: int) -> int:
    size = data[start + 6 : start + 10][::-1]
    return start + 10 + sum(byte << 7 * place for place, byte in enumerate(size))
