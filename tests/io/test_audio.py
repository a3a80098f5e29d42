import errno
import os
import struct
import warnings

import av
import numpy as np
import pytest
import scipy.io.wavfile
import scipy.signal
import soundfile
import torch

from torchphase.errors import InputError
from torchphase.io import audio as audio_module
from torchphase.io import load_audio, save_audio
from torchphase.io.audio import Recording, WavWriter

RATE, LENGTH = 48000, 70001
NOISE = np.random.default_rng(0).normal(size=(2, LENGTH))
SOUND = (np.round(scipy.signal.lfilter(np.hanning(12), 1, NOISE) * 1500) / 2**15).astype("f4")

BY_SOUNDFILE = ["WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "CAF", "FLAC", "OGG", "MP3"]
BY_FFMPEG = {
    "lame": ("mp3", "libmp3lame", {}),
    "aac": ("ipod", "aac", {}),
    "faststart": ("ipod", "aac", {"movflags": "faststart"}),
    "alac": ("ipod", "alac", {}),
    "opus": ("ogg", "libopus", {}),
    "webm": ("webm", "libopus", {}),
}
LOSSLESS = [*BY_SOUNDFILE[:8], "alac"]


def encode(path, container, codec, options, rate=RATE, metadata=None):
    with av.open(str(path), "w", format=container, options=options) as file:
        file.metadata.update(metadata or {})
        stream = file.add_stream(codec, rate=rate, layout="stereo")
        frame = av.AudioFrame.from_ndarray(SOUND, format="fltp", layout="stereo")
        frame.sample_rate, frame.pts = rate, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return path.read_bytes()


@pytest.fixture(scope="module")
def encoded(tmp_path_factory):
    path, files = tmp_path_factory.mktemp("audio") / "scratch", {}
    for kind in BY_SOUNDFILE:
        soundfile.write(path, SOUND.T, RATE, format=kind)
        files[kind] = path.read_bytes()
    return files | {kind: encode(path, *how) for kind, how in BY_FFMPEG.items()}


@pytest.fixture
def load(tmp_path):
    """Loads bytes from a file with an awkward name and a misleading extension."""

    def load(data):
        (path := tmp_path / "C#4, (tâke=2) [x].AAC").write_bytes(data)
        return load_audio(path)[0].numpy()

    return load


def lags(audio):
    pairs = zip(audio, SOUND, strict=True)
    return [scipy.signal.correlate(ours, true).argmax() - LENGTH + 1 for ours, true in pairs]


def wav(data, *, channels=1, rate=8000, bits=16, width=2, size=None, before=b"", after=b""):
    fields = struct.pack("<HHIIHH", 1, channels, rate, rate * width, channels * width, bits)
    body = b"WAVEfmt \x10\0\0\0" + fields + before + b"data"
    body += struct.pack("<I", len(data) if size is None else size) + data + after
    return b"RIFF" + struct.pack("<I", len(body)) + body


@pytest.mark.parametrize("kind", LOSSLESS)
def test_lossless_formats_are_exact(encoded, load, kind):
    np.testing.assert_array_equal(load(encoded[kind]), SOUND)


@pytest.mark.parametrize("kind", ["OGG", "MP3", "lame", "aac", "faststart", "opus", "webm"])
def test_lossy_formats_keep_their_timing_and_length(encoded, load, kind):
    audio = load(encoded[kind])
    assert (lags(audio), audio.shape) == ([0, 0], SOUND.shape)


@pytest.mark.parametrize("rate", [8000, 22050, 44100])
@pytest.mark.parametrize("kind", ["lame", "aac"])
def test_timing_holds_at_other_rates(tmp_path, load, kind, rate):
    audio = load(encode(tmp_path / "a", *BY_FFMPEG[kind], rate))
    assert (lags(audio), audio.shape) == ([0, 0], SOUND.shape)


def test_an_mp3_from_itunes_loses_its_declared_delay(tmp_path, load):
    tag = {"iTunSMPB": f" 00000000 {576:08X} 00000000 {LENGTH:016X} 00000000"}
    audio = load(encode(tmp_path / "a", "mp3", "libmp3lame", {"write_xing": "0"}, metadata=tag))
    assert (lags(audio), audio.shape) == ([0, 0], SOUND.shape)


def test_a_stale_itunes_tag_cuts_nothing_off(tmp_path, load):
    tag = {"iTunSMPB": f" 00000000 {576:08X} 00000000 {1000:016X} 00000000"}
    audio = load(encode(tmp_path / "a", "mp3", "libmp3lame", {"write_xing": "0"}, metadata=tag))
    assert lags(audio) == [0, 0]
    assert audio.shape[1] >= LENGTH


@pytest.mark.parametrize("tail", [b"TAG" + b"x" * 125, bytes(5000)], ids=["tag", "filler"])
@pytest.mark.parametrize("kind", ["WAV", "W64", "AIFF", "FLAC", "OGG", "lame", "aac"])
def test_what_follows_the_audio_is_ignored(encoded, load, kind, tail):
    np.testing.assert_array_equal(load(encoded[kind] + tail)[:, :LENGTH], load(encoded[kind]))


def test_tags_in_a_legacy_code_page(tmp_path, load):
    data = encode(tmp_path / "a", "flac", "flac", {}, metadata={"title": "Faure"})
    assert load(data.replace(b"Faure", b"Faur\xe9")).shape == SOUND.shape


@pytest.mark.parametrize("kind", [*BY_SOUNDFILE, *BY_FFMPEG])
def test_half_a_file_is_refused_without_noise(encoded, load, capfd, kind):
    with pytest.raises(InputError, match=r"AAC: .*(cut short|header promises)"):
        load(encoded[kind][: len(encoded[kind]) // 2])
    assert not capfd.readouterr().err


@pytest.mark.parametrize("kind", ["FLAC", "OGG", "opus", "lame", "aac"])
def test_a_hole_is_refused_because_it_would_shift_the_rest(encoded, load, kind):
    data = bytearray(encoded[kind])
    data[len(data) // 2 : len(data) // 2 + 1500] = bytes(1500)
    with pytest.raises(InputError, match=r"damaged|header promises"):
        load(data)


def test_chained_ogg_streams_are_not_read_in_part(encoded, load):
    with pytest.raises(InputError, match="several Ogg streams"):
        load(encoded["OGG"] * 2)


SAMPLES = np.arange(-2000, 2000, dtype="<i2").tobytes()


@pytest.mark.parametrize("size", [0, 1000, 9000, 0xFFFFFFF0])
@pytest.mark.parametrize("before", [b"", b"JUNK\1\0\0\0x\0" * 500], ids=["plain", "many chunks"])
def test_a_wav_header_that_lies(load, size, before):
    with pytest.raises(InputError, match=f"promises {size} bytes of audio, (and|but) 8000 follow"):
        load(wav(SAMPLES, size=size, before=before))


@pytest.mark.parametrize(
    "how", [{"size": 0xFFFFFFFF}, {"size": 0x7FFFF000}, {"after": b"LIST\0\x10\0\0" + b"x" * 4096}]
)
def test_streamed_and_annotated_wavs_are_whole(load, how):
    np.testing.assert_array_equal(load(wav(SAMPLES, **how))[0] * 2**15, np.arange(-2000, 2000))


def test_a_flac_header_may_omit_its_length_but_not_lie(encoded, load):
    def promising(count):
        return encoded["FLAC"][:22] + count.to_bytes(4) + encoded["FLAC"][26:]

    np.testing.assert_array_equal(load(promising(0)), SOUND)
    for count in (1000, 2**32 - 1):
        with pytest.raises(InputError, match=f"promises {count} samples"):
            load(promising(count))


@pytest.mark.parametrize("layout", ["high", "high with dither", "low", "low with sign"])
def test_24_bits_in_four_bytes(load, layout):
    values = np.array([-96, 23052, 2**23 - 1, -8360672], "<i4")
    words = {
        "high": values << 8,
        "high with dither": values << 8 | 1,
        "low": values & 0xFFFFFF,
        "low with sign": values,
    }[layout]
    audio = load(wav(words.tobytes(), bits=24, width=4))
    np.testing.assert_allclose(audio[0] * 2**23, values, atol=0.01)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "the file is empty"),
        (b"onset,offset,pitch\n" * 20, "cannot be decoded"),
        (b"RIFF", "cannot be decoded"),
        (wav(b""), "holds no samples"),
        (wav(SAMPLES, channels=2000), "2000 channels"),
        (wav(SAMPLES, channels=0), "0 channels"),
        (wav(SAMPLES, rate=10**9), "sample rate of 1000000000"),
        (wav(SAMPLES, bits=36, width=5), "36 bits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(load, data, message):
    with pytest.raises(InputError, match=message):
        load(data)


@pytest.mark.parametrize("kind", [*BY_SOUNDFILE, *BY_FFMPEG])
def test_a_damaged_header_gives_audio_or_an_input_error(encoded, load, kind):
    chance = np.random.default_rng(0)
    for _ in range(8):
        data = np.frombuffer(encoded[kind], "u1").copy()
        data[chance.integers(4, 100, 3)] = chance.choice([0, 1, 127, 255], 3)
        try:
            assert np.isfinite(load(data.tobytes())).all()
        except InputError:
            continue


def test_a_playlist_is_not_followed(tmp_path, encoded, load):
    (tmp_path / "other.wav").write_bytes(encoded["WAV"])
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        with pytest.raises(InputError, match="cannot be decoded"):
            load(b"ffconcat version 1.0\nfile other.wav\n")


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_unusable_samples_are_located(tmp_path, value):
    sound = SOUND.T.copy()
    sound[67200, 1] = value
    soundfile.write(tmp_path / "a.wav", sound, RATE, "FLOAT")
    with pytest.raises(InputError, match=r"first at 1\.400 s"):
        load_audio(tmp_path / "a.wav")


def test_what_is_no_file(tmp_path):
    with pytest.raises(InputError, match=r"a\.wav: no such file"):
        load_audio(tmp_path / "a.wav")
    with pytest.raises(InputError, match="directory"):
        load_audio(tmp_path)
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(InputError, match="is a pipe"):
            load_audio(tmp_path / "pipe")


@pytest.mark.parametrize("shape", [(1,), (2, 100), (64, 3)])
def test_saved_audio_is_unclipped_float32(tmp_path, shape):
    audio = 3 * torch.randn(shape) + 1
    save_audio(tmp_path / "a.wav", audio, 192000)
    loaded, rate = load_audio(tmp_path / "a.wav")
    assert rate == 192000
    assert torch.equal(loaded, torch.atleast_2d(audio))


def test_long_audio_is_saved_as_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(audio_module, "WAV_LIMIT", 100)
    save_audio(tmp_path / "a.wav", torch.from_numpy(SOUND), RATE)
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    np.testing.assert_array_equal(load_audio(tmp_path / "a.wav")[0], SOUND)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("a.mp3", (9,), "must end in .wav"),
        ("a.wav", (5000, 2), "5000 channels"),
        ("a.wav", (2, 2, 9), "audio must be"),
        ("missing/a.wav", (9,), "missing: no such folder"),
    ],
)
def test_refusals_to_save(tmp_path, name, shape, message):
    with pytest.raises(InputError, match=message):
        save_audio(tmp_path / name, torch.zeros(shape), RATE)
    assert not list(tmp_path.iterdir())


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(self, audio):
        raise OSError(errno.ENOSPC, "full")

    (tmp_path / "a.wav").write_text("old")
    monkeypatch.setattr(WavWriter, "write", fail)
    with pytest.raises(OSError, match="full"):
        save_audio(tmp_path / "a.wav", torch.zeros(9), RATE)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_spans_from_disk_and_from_memory(tmp_path, encoded):
    (path := tmp_path / "a.flac").write_bytes(encoded["FLAC"])
    assert Recording.if_short(path, SOUND.size - 1) is None
    for recording in (Recording.if_short(path, SOUND.size), Recording.on_disk(path, tmp_path)):
        assert (recording.channels, recording.duration) == (2, LENGTH / RATE)
        for start, end in [(0, 5), (65000, 10**6), (10**6, 10**7)]:
            np.testing.assert_array_equal(recording.read(start, end), SOUND[:, start:end])
        recording.close()
    assert list(tmp_path.iterdir()) == [path]


def test_real_files_open_and_wavs_agree_with_scipy(recordings):
    paths = [p for p in (recordings / "formats").rglob("*.*") if "LICENSE" not in p.name]
    assert paths
    for path in paths:
        if path.stem.endswith(("36bit", "45bit", "53bit")):
            with pytest.raises(InputError, match=f"{path.stem[-5:-3]} bits"):
                load_audio(path)
            continue
        audio, rate = load_audio(path)
        if "24bit-4byte" in path.name:
            assert (audio.T * 2**23).flatten().tolist() == [-96, 23052, 8388607, -8360672]
        elif path.suffix.lower() == ".wav" and "ulaw" not in path.name:
            with warnings.catch_warnings(action="ignore"):
                true_rate, true = scipy.io.wavfile.read(path)
            full = 1 if true.dtype.kind == "f" else 2.0 ** (8 * true.itemsize - 1)
            true = true.reshape(len(true), -1).T / full - (true.dtype.kind == "u")
            assert rate == true_rate
            np.testing.assert_allclose(audio, true, atol=1e-7, err_msg=path.name)


@pytest.mark.parametrize(("lossy", "source"), [("mp3", "flac"), ("m4a", "alac.m4a")])
def test_real_files_from_itunes_line_up_with_their_source(recordings, lossy, source):
    folder = recordings / "formats/mediafile"
    ours, true = (load_audio(folder / f"full.{end}")[0][0].numpy() for end in (lossy, source))
    assert len(ours) == len(true)
    assert scipy.signal.correlate(ours, true).argmax() == len(true) - 1
