"""The smallest SoundFont that plays: one looped period of four partials, as program 0."""

import math
import struct

PERIOD, ROOT_KEY, RATE = 100, 69, 44000


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body


def soundfont():
    def named(name, layout, *values):
        return struct.pack(f"<20s{layout}", name, *values)

    def pairs(*values):
        return struct.pack(f"<{len(values)}H", *values)

    wave = [
        round(8000 * sum(math.sin(2 * math.pi * p * n / PERIOD) / p for p in (1, 2, 3, 4)))
        for n in range(4 * PERIOD)
    ]
    tables = {
        b"phdr": named(b"tone", "3H3I", *[0] * 6) + named(b"EOP", "3H3I", 0, 0, 1, 0, 0, 0),
        b"pbag": pairs(0, 0, 1, 0),
        b"pmod": bytes(10),
        b"pgen": pairs(41, 0, 0, 0),
        b"inst": named(b"tone", "H", 0) + named(b"EOI", "H", 1),
        b"ibag": pairs(0, 0, 2, 0),
        b"imod": bytes(10),
        b"igen": pairs(54, 1, 53, 0, 0, 0),
        b"shdr": named(b"tone", "5IBbHH", 0, len(wave), PERIOD, 3 * PERIOD, RATE, ROOT_KEY, 0, 0, 1)
        + named(b"EOS", "5IBbHH", *[0] * 9),
    }
    lists = [
        b"INFO" + chunk(b"ifil", pairs(2, 1)),
        b"sdta" + chunk(b"smpl", struct.pack(f"<{len(wave)}h", *wave) + bytes(92)),
        b"pdta" + b"".join(chunk(*table) for table in tables.items()),
    ]
    return chunk(b"RIFF", b"sfbk" + b"".join(chunk(b"LIST", body) for body in lists))
