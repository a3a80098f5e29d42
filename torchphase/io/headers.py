"""What audio files say about their own size. Decoders silently accept a size that is wrong."""

import os
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, Literal, NamedTuple

from torchphase.errors import InputError

UNKNOWN_SIZES = (0x7FFF0000, 2**31 - 1, 2**31, 2**32 - 37, 2**32 - 1, 2**63 - 1, 2**64 - 1)
"""What programs that write to a pipe put where the size belongs."""

SOX_SIZES, LARGEST_FRAME = (0x7FFFF000, 0x7F000008), 512
"""Those of sox in WAV and AIFF, which it rounds down to whole frames of at most so many bytes."""

MISSING_BYTES = 8
"""Some writers count a pad byte or a chunk's own header into its size."""

STRAY_BYTES, STRAY_SHARE = 256, 0.01
"""More than both after the audio, in no chunk or tag, is audio that the header leaves out."""

MOST_CHUNKS = 10_000

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Span(NamedTuple):
    start: int
    size: int


class WavFormat(NamedTuple):
    """A WAV file of whole-number samples, with ``bits`` in use of each ``width`` bytes."""

    channels: int
    sample_rate: int
    bits: int
    width: int
    data: Span


class _Layout(NamedTuple):
    """How a family of files lays out its chunks: a name, a size, and the content."""

    first: int
    name_bytes: int
    size_bytes: int
    order: Literal["little", "big"]
    alignment: int
    audio: bytes
    counted: int = 0  # bytes of a chunk's header that its size includes


_RIFF = _Layout(12, 4, 4, "little", 2, b"data")
_LAYOUTS = {
    b"RIFF": _RIFF,
    b"RF64": _RIFF,
    b"RIFX": _Layout(12, 4, 4, "big", 2, b"data"),
    b"FORM": _Layout(12, 4, 4, "big", 2, b"SSND"),
    b"caff": _Layout(8, 4, 8, "big", 1, b"data"),
    b"riff": _Layout(40, 16, 8, "little", 8, b"data", counted=24),
}


def check_size(file: BinaryIO) -> None:
    """Raise if a WAV, Wave64, AIFF, CAF, AU, MP4, WebM or Ogg file is not as long as it says."""
    head = _read(file, 0, 12)
    if layout := _LAYOUTS.get(head[:4]):
        if audio := _chunks(file, layout).get(layout.audio):
            _check_present(file, audio)
            _check_nothing_left_out(file, audio, layout)
    elif head[:4] == b".snd":
        _check_present(file, Span(int.from_bytes(head[4:8]), int.from_bytes(head[8:])))
    elif head[4:8] == b"ftyp":
        for media in _mp4_media(file):
            _check_present(file, media)
    elif head[:4] == b"\x1aE\xdf\xa3":
        _check_present(file, _ebml_element(file, sum(_ebml_element(file, 0))))
    elif head[:4] == b"OggS":
        _check_ogg_pages(file)


def wav_format(file: BinaryIO) -> WavFormat | None:
    """None for anything but a little-endian WAV file of whole numbers."""
    chunks = _chunks(file, _RIFF) if _LAYOUTS.get(_read(file, 0, 4)) is _RIFF else {}
    if not {b"fmt ", b"data"} <= chunks.keys():
        return None
    fields = _read(file, chunks[b"fmt "].start, 26).ljust(26, b"\0")
    kind, channels, rate, align, bits, valid_bits, subkind = struct.unpack("<HHI4xHH2xH4xH", fields)
    if kind == 0xFFFE:  # the extensible form
        kind = subkind
        bits = valid_bits or bits
    width = align // max(channels, 1)
    return WavFormat(channels, rate, bits, width, chunks[b"data"]) if kind == 1 else None


def is_in_vorbis_order(file: BinaryIO) -> bool:
    """Whether an Ogg file has the channel order of Vorbis, as Opus's mapping family 1 has too."""
    head = _read(file, 0, 512)
    opus = head.find(b"OpusHead")
    return head[:4] == b"OggS" and (b"\x01vorbis" in head or (opus > 0 and head[opus + 18] == 1))


def _is_unknown(size: int) -> bool:
    return size in UNKNOWN_SIZES or any(0 <= mark - size < LARGEST_FRAME for mark in SOX_SIZES)


def _check_present(file: BinaryIO, audio: Span) -> None:
    present = max(0, file.seek(0, os.SEEK_END) - audio.start)
    if audio.size > present + MISSING_BYTES and not _is_unknown(audio.size):
        raise InputError(
            f"is cut short: its header promises {audio.size} bytes of audio, and {present} follow"
        )


def _check_nothing_left_out(file: BinaryIO, audio: Span, layout: _Layout) -> None:
    end = audio.start + audio.size
    left = file.seek(0, os.SEEK_END) - end
    if left <= max(STRAY_BYTES, STRAY_SHARE * audio.size):
        return
    for start in (end, end + -end % layout.alignment):  # not every writer pads
        name, chunk = _chunk(file, start, layout)
        is_chunk = all(32 <= letter < 127 for letter in name) and chunk.size <= left
        if is_chunk or name.startswith((b"ID3", b"TAG", b"APET")):
            return
    file.seek(end)
    if any(block.strip(b"\0") for block in iter(lambda: file.read(1 << 20), b"")):
        raise InputError(
            f"its header promises {audio.size} bytes of audio, but {audio.size + left} follow; "
            "the recording may not have been closed properly"
        )


def _chunks(file: BinaryIO, layout: _Layout) -> dict[bytes, Span]:
    """The chunks up to and including the audio."""
    chunks = {}
    start = layout.first
    end = file.seek(0, os.SEEK_END)
    for _ in range(MOST_CHUNKS):
        if start >= end or layout.audio in chunks:
            break
        name, chunk = _chunk(file, start, layout)
        chunks[name] = chunk
        start = sum(chunk) + -sum(chunk) % layout.alignment
    if {b"ds64", b"data"} <= chunks.keys():  # RF64 keeps the true size apart
        size = int.from_bytes(_read(file, chunks[b"ds64"].start + 8, 8), "little")
        chunks[b"data"] = Span(chunks[b"data"].start, size)
    return chunks


def _chunk(file: BinaryIO, start: int, layout: _Layout) -> tuple[bytes, Span]:
    head = _read(file, start, layout.name_bytes + layout.size_bytes)
    size = int.from_bytes(head[layout.name_bytes :], layout.order)
    size = size if _is_unknown(size) else max(0, size - layout.counted)
    return head[:4], Span(start + len(head), size)


def _mp4_media(file: BinaryIO) -> Iterator[Span]:
    start, end = 0, file.seek(0, os.SEEK_END)
    while start < end:
        head = _read(file, start, 16)
        size = int.from_bytes(head[:4])
        header = 8
        if size == 1:
            size = int.from_bytes(head[8:])
            header = 16
        if size < header:  # the box runs to the end of the file
            return
        if head[4:8] == b"mdat":
            yield Span(start + header, size - header)
        start += size


def _ebml_element(file: BinaryIO, start: int) -> Span:
    """The content of a WebM element with a name of four bytes; empty if its size is unknown."""
    head = _read(file, start + 4, 8).ljust(8, b"\0")
    length = min(8, 9 - head[0].bit_length())
    unknown = (1 << 7 * length) - 1
    size = int.from_bytes(head[:length]) & unknown
    return Span(start + 4 + length, 0 if size == unknown else size)


def _check_ogg_pages(file: BinaryIO) -> None:
    """Decoders skip a bad page, which moves all that follows, and stop at a second stream."""
    file.seek(0)
    start = 0
    begun = False
    ended = False
    while len(head := file.read(27)) == 27 and head[:4] == b"OggS":
        first = bool(head[5] & 2)
        sizes = file.read(head[26])
        if first and begun:
            raise InputError("holds several Ogg streams, one after another; convert it to WAV")
        page = head[:22] + bytes(4) + head[26:] + sizes + file.read(sum(sizes))
        if _ogg_checksum(page) != head[22:26]:
            ended = False
            break
        start += len(page)
        begun = not first
        ended = bool(head[5] & 4)
    if head and not ended:
        raise InputError(f"is damaged or cut short after {start} bytes")


def _ogg_checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits of every byte mirrored, and without the inversions."""
    mirrored = zlib.crc32(page.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4, "big").translate(_MIRRORED)


def _read(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(min(start, file.seek(0, os.SEEK_END)))
    return file.read(count)
