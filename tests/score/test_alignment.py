import contextlib
import math
import random
from dataclasses import replace

import pytest
import torch

from torchphase.data import Bach10, Synthetic
from torchphase.errors import InputError
from torchphase.score import Notes
from torchphase.score.alignment import align, onset_errors, peaks

RATE = 8000


@pytest.fixture(scope="module")
def piece():
    return Synthetic(1, 16, RATE)[0]


def tones(notes, seconds, rate=RATE, partials=(1, 2, 3, 4, 5)):
    audio = torch.zeros(round(seconds * rate))
    for onset, offset, pitch, _ in notes:
        span = audio[round(onset * rate) : round(offset * rate)]
        time = torch.arange(len(span)) / rate
        phase = 2 * math.pi * 440 * 2 ** ((pitch - 69) / 12) * time
        span += sum(torch.sin(p * phase) / p for p in partials) * torch.exp(-2 * time)
    return audio


def tune(seed, count=24):
    chance = random.Random(seed)
    return Notes.from_rows(
        (n / 4, (n + 1) / 4, chance.choice((60, 62, 64, 65, 67, 69, 71, 72)), "tune")
        for n in range(count)
    )


def retimed(notes, change):
    return replace(notes, onset=change(notes.onset), offset=change(notes.offset))


@pytest.mark.parametrize("stretch", [0.1, 1, 5])
def test_the_written_tempo_does_not_matter(piece, stretch):
    result = align(piece.audio, RATE, retimed(piece.score, lambda t: 7 + stretch * t))
    assert onset_errors(result.notes, piece.notes).max() < 0.1
    assert result.notes.pitch.tolist() == piece.score.pitch.tolist()
    assert not result.warnings
    assert not result.as_written


def test_rubato_a_fermata_and_noise_at_both_ends():
    played = retimed(tune(0), lambda t: 4 + t + 0.3 * t.sin() + 3 * (t > 3.1))
    audio = tones(played, 17)
    audio[: 3 * RATE], audio[-3 * RATE :] = 2 * torch.randn(2, 3 * RATE)
    assert onset_errors(align(audio, RATE, tune(0)).notes, played).max() < 0.1


@pytest.mark.parametrize("cents", [-50, -30, 30, 50])
def test_the_notes_follow_the_tuning(piece, cents):
    rate = round(RATE * 2 ** (cents / 1200))
    result = align(piece.audio, rate, piece.score)
    assert result.tuning == pytest.approx(cents, abs=5)
    assert (result.notes.pitch - piece.score.pitch - cents / 100).abs().max() < 0.05
    assert result.notes.pitch.round().tolist() == piece.score.pitch.tolist()
    assert onset_errors(result.notes, retimed(piece.notes, lambda t: t * RATE / rate)).max() < 0.1


def test_exact_times_are_kept(piece):
    result = align(piece.audio, RATE, piece.notes)
    assert result.as_written
    assert list(result.notes) == list(piece.notes)


@pytest.mark.parametrize("change", [lambda t: t + 0.1, lambda t: t + (t - 7.5).clamp(min=0) / 2])
def test_times_that_are_late_or_drift_at_the_end_are_not_kept(piece, change):
    result = align(piece.audio, RATE, retimed(piece.notes, change))
    assert onset_errors(result.notes, piece.notes).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("shift", [-12, -5, -1, 1, 2, 7])
def test_another_key_is_named(piece, shift):
    with pytest.raises(InputError, match=rf"another key.* by \{-shift:+d}$"):
        align(piece.audio, RATE, replace(piece.score, pitch=piece.score.pitch + shift))


def test_an_octave_too_high_is_only_doubted(piece):
    result = align(piece.audio, RATE, replace(piece.score, pitch=piece.score.pitch + 12))
    assert "12 semitones lower" in result.warnings[0]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_another_tune_in_the_same_key_is_refused(seed):
    with pytest.raises(InputError, match="another piece"):
        align(tones(tune(0), 6), RATE, tune(seed))


def test_a_part_that_is_not_at_concert_pitch_is_named(piece):
    score = replace(piece.score, pitch=piece.score.pitch + 2 * (piece.score.part == 1))
    assert "'alto'" in " ".join(align(piece.audio, RATE, score).warnings)


def test_a_passage_that_the_score_lacks_is_pointed_out():
    score = tune(4, 72)
    audio = tones(score, 18)
    audio = torch.cat(
        [audio[: 9 * RATE], tones(replace(tune(5), pitch=tune(5).pitch - 11), 6), audio[9 * RATE :]]
    )
    result = align(audio, RATE, score)
    assert result.remarks == ("no notes were found from 9 to 15 s",)
    assert not len(result.notes.excerpt(9.5, 14.5))


def in_order(score, *spans):
    rows, time = [], 0
    for start, end in spans:
        rows, time = [*rows, *score.excerpt(start, end).shifted(time)], time + end - start
    return Notes.from_rows(rows)


@pytest.mark.parametrize(
    ("played", "written", "said"),
    [
        ([(0, 15), (0, 15)], [(0, 15)], "jumps in the score near 15 s"),
        ([(0, 10), (4, 15)], [(0, 15)], "jumps in the score"),
        ([(0, 15)], [(0, 10), (4, 15)], "lacks"),
    ],
    ids=["all twice", "not written", "not taken"],
)
def test_repeats_are_followed_as_they_are_played(played, written, said):
    played, written = (in_order(tune(1, 60), *spans) for spans in (played, written))
    result = align(
        tones(played, float(played.offset.max())), RATE, retimed(written, lambda t: 1.3 * t)
    )
    assert (onset_errors(result.notes, played) < 0.1).double().mean() > 0.93
    assert abs(len(result.notes) - len(played)) <= 2
    assert said in " ".join(result.remarks + result.warnings)


def test_a_score_of_half_the_recording_ends_where_it_should(piece):
    half = (
        piece.notes.onset < piece.notes.onset.unique()[len(piece.notes.onset.unique()) // 2] - 0.1
    )
    result = align(piece.audio, RATE, retimed(piece.notes[half], lambda t: 0.7 * t))
    assert result.notes.offset.max() == pytest.approx(piece.notes[half].offset.max(), abs=0.5)
    assert "no notes were found from" in result.remarks[0]


def test_an_excerpt_is_found_in_the_whole_score():
    score = tune(0, 200)
    played = score.excerpt(20, 26)
    result = align(tones(played, 6), RATE, retimed(score, lambda t: 0.9 * t))
    assert onset_errors(result.notes, played).quantile(0.9) < 0.05
    assert len(result.notes) <= len(played) + 2
    assert "lacks" in result.warnings[0]


@pytest.mark.parametrize(
    ("pitch", "partials", "seconds", "rate"),
    [
        (69, (1,), 0.1, 8000),
        (24, (2, 3, 4, 5, 6), 1, 8000),
        (33, (4, 5, 6, 7), 1, 8000),
        (60, (1, 2.76, 5.4), 0.5, 192_000),
        (108, (1,), 0.5, 44100),
    ],
)
def test_one_note_of_any_timbre_is_accepted(pitch, partials, seconds, rate):
    played = Notes.from_rows([(0, seconds, pitch, "solo")])
    audio = tones(played, seconds, rate, partials)
    notes = align(audio, rate, Notes.from_rows([(3, 5, pitch, "solo")])).notes
    assert notes.onset.item() < 0.05
    assert notes.offset.item() == pytest.approx(seconds, abs=0.1)


def test_level_type_and_opposed_channels_do_not_matter(piece):
    audio = 1e-12 * torch.cat([piece.audio, -piece.audio]).double()
    with torch.device("meta"):
        result = align(audio, RATE, piece.score)
    assert onset_errors(result.notes, piece.notes).max() < 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torch.zeros(RATE), "is silent"),
        (lambda: torch.ones(1), "is silent"),
        (lambda: torch.randn(4 * RATE), "does not match"),
        (lambda: torch.full((RATE,), math.nan), "NaN"),
        (lambda: torch.zeros(0), "audio must be"),
    ],
)
def test_audio_without_music_is_refused(piece, make, message):
    with pytest.raises(InputError, match=message):
        align(make(), RATE, piece.score)


def test_blocks_leave_no_seams(piece, monkeypatch):
    def strongest():
        found = peaks.Peaks.read(lambda a, b: piece.audio[:, a:b], piece.audio.shape[-1], RATE)
        return found.height.amax(1)

    whole = strongest()
    monkeypatch.setattr(peaks, "BLOCK_FRAMES", 50)
    torch.testing.assert_close(strongest(), whole, atol=2e-3, rtol=0.01)


def test_a_real_quartet(recordings):
    piece, other = Bach10(recordings / "bach10", [1, 2])
    errors = onset_errors(align(piece.audio, piece.sample_rate, piece.score).notes, piece.notes)
    assert (errors < 0.1).double().mean() > 0.85
    with pytest.raises(InputError, match="another piece"):
        align(piece.audio, piece.sample_rate, other.score)


def scrap(piece, seed):
    chance = random.Random(seed)
    audio = piece.audio[:, 9000 : 9000 + chance.choice((2, 100, 900, 9000))]
    starts = [
        chance.choice((0, 1e-3, 1, 1e4)) * chance.random() for _ in range(chance.randint(1, 5))
    ]
    score = Notes.from_rows(
        (t, t + chance.choice((1e-3, 0.3, 500)), chance.choice((0, 48, 60, 64, 127)), "a")
        for t in starts
    )
    return audio, score


def test_any_scrap_gives_notes_within_it_or_an_input_error(piece):
    aligned = 0
    for seed in range(20):
        audio, score = scrap(piece, seed)
        with contextlib.suppress(InputError):
            notes = align(audio, RATE, score).notes
            assert len(notes), seed
            assert (notes.offset > notes.onset).all(), seed
            assert ((notes.onset >= 0) & (notes.onset < audio.shape[-1] / RATE)).all(), seed
            aligned += 1
    assert aligned >= 3


def test_a_score_of_absurd_length_is_refused(piece):
    endless = replace(piece.notes, onset=1e5 * piece.notes.onset, offset=1e5 * piece.notes.offset)
    with pytest.raises(InputError, match="longer than the limit"):
        align(piece.audio, RATE, endless)
