"""Audio as other programs' pipes, muxers and tag editors leave it."""

import io
import os
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
import torch

from torchphase import InputError, load_audio
from torchphase.data.mixtures import without_mixtures
from torchphase.io.atomic import WriteError, naming
from torchphase.io.encoding import write_flac, write_mp3

RATE = 48000
NOISE = np.convolve(np.random.default_rng(0).normal(size=RATE), np.ones(8) / 80, "same").astype("f")
TAG = b"ID3\x04\0\0\0\0\0\x14" + bytes(20)
OLD_TAG = b"TAG" + b"A title".ljust(125, b"\0")


def lag(audio, start=0):
    return int(np.argmax(np.correlate(audio[start : start + 8000], NOISE[:4000], "valid")))


def muxed(path, kind, codec, audio, layout, **options):
    with av.open(path, "w", format=kind, options=options) as file:
        stream = file.add_stream(codec, RATE, layout=layout)
        frame = av.AudioFrame.from_ndarray(audio, "fltp", layout)
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return load_audio(path)[0].numpy()


@pytest.mark.parametrize("channels", [1, 2, 6])
def test_24_bits_piped_from_sox(tmp_path, channels):
    soundfile.write(path := tmp_path / "a.wav", np.stack([NOISE] * channels, 1), RATE, "PCM_24")
    data, size = path.read_bytes(), 0x7FFFF000 // (3 * channels) * (3 * channels)
    at = data.index(b"data") + 4
    path.write_bytes(data[:at] + struct.pack("<I", size) + data[at + 4 :])
    np.testing.assert_allclose(load_audio(path)[0][-1], NOISE, atol=1e-6)


@pytest.mark.skipif(not os.path.lexists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("write", "bits"), [(write_flac, 24), (write_mp3, 128_000)])
def test_a_full_disk_names_an_encoded_file(write, bits):
    with (
        pytest.raises(WriteError, match="alto: cannot be"),
        naming(lambda: "alto"),
        Path("/dev/full").open("wb") as file,
    ):
        write(file, [torch.from_numpy(NOISE)[None]], RATE, 1, bits)


def test_a_mixture_that_its_encoder_has_delayed_is_no_stem(tmp_path):
    violin, cello, drums = (np.roll(NOISE, 15_000 * n) for n in range(3))
    sounds = {"violin": violin, "cello": cello, "drums": drums}
    sounds["song"] = np.roll(violin + cello + drums, 1105)
    paths = [tmp_path / f"{name}.wav" for name in sounds]
    for path in paths:
        soundfile.write(path, sounds[path.stem], RATE, "FLOAT")
    assert without_mixtures(paths[2:], paths[:2]) == [paths[2]]


def mp3(rate=RATE):
    write_mp3(file := io.BytesIO(), [torch.from_numpy(NOISE)[None]], rate, 1, 128_000)
    return file.getvalue()


@pytest.mark.parametrize(
    ("before", "after"), [(b"", b""), (TAG, b""), (b"", OLD_TAG), (TAG, OLD_TAG)]
)
def test_joined_mp3_files_follow_each_other_to_the_sample(tmp_path, before, after):
    (path := tmp_path / "a.mp3").write_bytes((before + mp3() + after) * 3)
    audio = load_audio(path)[0][0].numpy()
    assert len(audio) == 3 * RATE
    assert [lag(audio, RATE * number) for number in range(3)] == [0, 0, 0]


def test_joined_mp3_files_must_be_whole_and_alike(tmp_path):
    (path := tmp_path / "a.mp3").write_bytes(mp3() + mp3(44100))
    with pytest.raises(InputError, match="sample rate change"):
        load_audio(path)
    path.write_bytes(mp3() + mp3()[:6000])
    with pytest.raises(InputError, match="cut short"):
        load_audio(path)


def test_surround_opus_comes_in_the_order_of_wav(tmp_path):
    hertz = np.array([300, 400, 500, 60, 700, 800])
    tones = (0.2 * np.sin(2 * np.pi * hertz[:, None] * np.arange(RATE) / RATE)).astype("f")
    audio = muxed(tmp_path / "a.opus", "ogg", "libopus", tones, "5.1")
    assert np.abs(np.fft.rfft(audio[:, :RATE])).argmax(1).tolist() == hertz.tolist()


def test_surround_vorbis_too(tmp_path):
    in_vorbis_order = np.array([1, 3, 2, 5, 6, 4]) / 10  # the centre second, and the LFE last
    soundfile.write(
        path := tmp_path / "a.ogg", np.sin(np.arange(RATE)[:, None] / 100) * in_vorbis_order, RATE
    )
    assert load_audio(path)[0].norm(dim=1).argsort().tolist() == list(range(6))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("matroska", {}),
        ("mp4", {}),
        ("mp4", {"movflags": "frag_keyframe+empty_moov"}),
        ("mp4", {"movflags": "frag_keyframe+delay_moov"}),
        ("mp4", {"use_editlist": "0"}),
    ],
)
def test_aac_is_on_time(tmp_path, kind, options):
    assert lag(muxed(tmp_path / "a", kind, "aac", NOISE[None], "mono", **options)[0]) == 0


def test_aac_in_matroska_that_declares_no_delay_is_on_time(tmp_path):
    muxed(path := tmp_path / "a", "matroska", "aac", NOISE[None], "mono", write_crc32="0")
    data = path.read_bytes()
    at = data.index(b"\x56\xaa")  # CodecDelay becomes an element that means nothing
    path.write_bytes(data[:at] + b"\xec\x40" + bytes([data[at + 2] & 15]) + data[at + 3 :])
    assert lag(load_audio(path)[0][0].numpy()) == 0
