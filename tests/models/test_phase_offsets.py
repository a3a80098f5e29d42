import math
from dataclasses import replace

import pytest
import torch

from tests.support import device_guard
from torchphase.dsp import Stft
from torchphase.dsp.phasors import phasor, wrap
from torchphase.dsp.tuning import midi_to_hz
from torchphase.errors import InputError
from torchphase.io import load_audio, load_notes
from torchphase.models import learn_dictionary
from torchphase.models.phase_offsets import PhaseOffsets, equations
from torchphase.models.phase_offsets.lobes import highest, spectrogram_blocks
from torchphase.priors.dictionary import template_cosine
from torchphase.score import Notes

RATE = 16000
LITERAL = {"weighted": False, "follow_pitch": False, "search": False}
AMPLITUDE = torch.tensor([1, 0.7, 0.5, 0.3, 0.3, 0.2, 0.1, 0.1], dtype=torch.float64)
OFFSET = torch.tensor([0, 1.0, -2.0, 3.1, 0.5, -3.1, 2.0, -1.0], dtype=torch.float64)


def play(pitches, *, rate=RATE, amplitude=AMPLITUDE, cents=30, seconds=0.4, part="reed"):
    """Notes with vibrato and rests of 0.1 s between them, under white noise at 30 dB."""
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    number, rest = torch.arange(1, 9)[:, None], torch.zeros(round(0.1 * rate))
    pieces, rows = [rest], []
    for index, pitch in enumerate(pitches):
        hertz = midi_to_hz(pitch + cents / 100 * (2 * math.pi * 5.5 * time).sin())
        phase = 2 * math.pi * (hertz.cumsum(0) / rate + torch.rand(1))
        audible = amplitude[:, None] * (number * hertz.max() < rate / 2)
        pieces += [(audible * (number * phase + OFFSET[:, None]).cos()).sum(0), rest]
        onset = 0.1 + index * (seconds + 0.1)
        rows.append((onset, onset + seconds, pitch, part))
    audio = torch.cat(pieces).float()
    return audio + torch.randn_like(audio) * audio.std() * 10**-1.5, Notes.from_rows(rows)


def learned(model, pitches, **options):
    audio, notes = play(pitches, **options)
    return model.measure(audio, RATE, notes)


def offset_error(fit):
    return wrap(fit.phase_offset[:, :8] - OFFSET).abs().max()


def test_updates_are_the_papers_equations():
    level, angle = torch.randn(2, 3, 4, 6, dtype=torch.float64)
    bins = equations.Bins(level, angle, torch.ones_like(level))
    pooling = equations.Pooling(torch.zeros(6, dtype=torch.int64), 1)
    amplitude, offset = torch.rand(2, 4, 1, dtype=torch.float64)
    gain, phase = torch.rand(2, 6, dtype=torch.float64)
    p = torch.arange(1, 5)[:, None]
    q = (-(angle - offset - p * phase) / (2 * math.pi)).round()
    pairs = {
        11: (
            equations.best_log_gain(bins, amplitude.log()).exp(),
            (level.exp() / amplitude).prod(0).prod(0) ** (1 / 12),
        ),
        12: (
            equations.best_log_amplitude(bins, gain.log(), pooling).exp()[:, 0],
            (level.exp() / gain).prod(0).prod(1) ** (1 / 18),
        ),
        13: (
            equations.best_phase(bins, phase, offset),
            (p * (angle - offset + 2 * math.pi * q)).sum((0, 1)) / (3 * p.square().sum()),
        ),
        14: (
            equations.best_offset(bins, phase, offset, pooling)[:, 0],
            (angle - p * phase + 2 * math.pi * q).sum((0, 2)) / 18,
        ),
    }
    for number, (ours, papers) in pairs.items():
        torch.testing.assert_close(ours, papers, msg=f"Eq. {number}")


def test_phase_activity_is_equations_16_and_17_without_unwrapping():
    frame = torch.arange(40, dtype=torch.float64)
    unwrapped = 2.5 * frame + 0.1 * torch.randn(40)
    sigma = unwrapped.diff(2).square().unfold(0, 5, 1).mean(1)
    found = equations.phase_activity(wrap(unwrapped)[None], 0.01)[0]
    torch.testing.assert_close(found[3:-3], -sigma.log())


def test_fast_paths_equal_the_plain_ones():
    values, audio, stft = torch.randn(9, 4, 5), torch.randn(1000), Stft(RATE, 128, 24)
    torch.testing.assert_close(highest(values), tuple(values.max(0)))
    blocks = [block for _, block in spectrogram_blocks(audio, stft, 7)]
    torch.testing.assert_close(torch.cat(blocks), stft(audio))


@pytest.mark.parametrize(("rate", "pitch"), [(8000, 57), (16000, 33), (44100, 81), (192000, 64)])
def test_known_partials_are_recovered_under_vibrato_and_noise(rate, pitch):
    audio, notes = play([pitch], rate=rate, seconds=1)
    fit = PhaseOffsets().analyze(audio, rate, notes).fit
    assert offset_error(fit) < 0.03
    assert fit.amplitude[0, :8].tolist() == pytest.approx(AMPLITUDE / AMPLITUDE.norm(), abs=0.015)


def test_the_literal_form_fits_a_steady_tone_and_loses_a_wide_vibrato():
    model = PhaseOffsets(partials=8, **LITERAL)
    steady, notes = play([69], cents=0, seconds=1)
    wide, _ = play([69], cents=90, seconds=1)
    assert offset_error(model.analyze(steady, RATE, notes).fit) < 0.1
    assert offset_error(model.analyze(wide, RATE, notes).fit) > 0.3
    assert offset_error(PhaseOffsets().analyze(wide, RATE, notes).fit) < 0.03


def test_a_missing_fundamental_leaves_the_template_right_up_to_rotation():
    amplitude = AMPLITUDE * (torch.arange(8) > 0)
    found = learned(PhaseOffsets(), [50], amplitude=amplitude).partials[0, :8]
    assert template_cosine(found, (amplitude * phasor(OFFSET)).to(found)) > 0.99


def test_forward_gives_back_the_observed_bins():
    model, (audio, notes) = PhaseOffsets(), play([60], cents=0, seconds=1)
    fit = model.analyze(audio, RATE, notes).fit
    assert (model(fit) - fit.observation.value).norm() < 0.08 * fit.observation.value.norm()


def test_the_cost_is_differentiable():
    model, (audio, notes) = PhaseOffsets(partials=3), play([60], seconds=0.05)
    fit = model.analyze(audio.double(), RATE, notes).fit
    names = ("gain", "phase", "amplitude", "phase_offset")

    def cost(*values):
        return model.cost(replace(fit, **dict(zip(names, values, strict=True))))

    assert torch.autograd.gradcheck(cost, [(getattr(fit, n) + 0.1).requires_grad_() for n in names])


def test_both_solvers_lower_one_cost_to_one_answer():
    audio, notes = play([57, 64])
    closed, autograd = (
        PhaseOffsets(solver=solver, partials=8).analyze(audio, RATE, notes).fit
        for solver in ("closed_form", "autograd")
    )
    assert (closed.costs.diff() <= 1e-5 * closed.costs[0]).all()
    assert autograd.costs[-1] < 0.9 * autograd.costs[0]
    assert autograd.costs[-1].item() == pytest.approx(closed.costs[-1].item(), rel=0.02)
    assert template_cosine(closed.templates, autograd.templates).min() > 0.9999


def test_analyze_finds_its_own_notes_and_pools_those_of_one_pitch():
    audio, _ = play([62, 57, 62])
    result = PhaseOffsets(partials=8).analyze(audio, RATE)
    table = result.tables["partials"]
    assert list(table) == ["part", "pitch", "partial", "amplitude", "phase_offset"]
    assert table["pitch"] == [57] * 8 + [62] * 8
    assert wrap(table["phase_offset"] - OFFSET.repeat(2)).abs().max() < 0.05
    offsets = result.panels[1]
    assert [label for *_, label in offsets.spans] == ["D4", "A3", "D4"]
    assert offsets.series[0].y.nanmedian().item() == pytest.approx(1.0, abs=0.05)


def test_noise_and_partials_out_of_band_are_not_trusted():
    low, high = learned(PhaseOffsets(), [57, 88]).trust
    assert low[:8].min() > 0.9
    assert low[10:].mean() < 0.4
    assert not high[6:].any()


@pytest.mark.parametrize("settings", [{}, {"hop": 0.002}, {"hop": 0.02}, LITERAL | {"partials": 8}])
def test_transcribe_finds_learned_and_borrowed_pitches_at_another_rate(settings):
    model = PhaseOffsets(**settings)
    dictionary = learn_dictionary([learned(model, [57, 60, 64], cents=10)])
    audio, true = play([60, 62, 62, 52, 72, 57], rate=22050, cents=10)
    found = model.transcribe(audio, 22050, dictionary=dictionary).notes
    assert found.pitch.tolist() == true.pitch.tolist()
    assert (found.onset - true.onset).abs().max() < 0.04
    assert (found.offset - true.offset).abs().max() < 0.04


def test_gain_and_phase_activity_mark_the_sounding_pitch():
    model = PhaseOffsets(borrow=0)
    dictionary = learn_dictionary([learned(model, [57, 60], cents=0)])
    audio, _ = play([57, 60], cents=0)
    activity = model.transcribe(audio, RATE, dictionary=dictionary).fit
    assert activity.dictionary.pitch.tolist() == [57, 58, 59, 60]
    for values in (activity.gain, activity.phase_activity):
        assert values[:, [30, 80]].argmax(0).tolist() == [0, 3]
    expected = AMPLITUDE.norm() / audio.abs().max()
    assert activity.gain[0, 30].item() == pytest.approx(expected.item(), rel=0.03)


def test_the_voice_is_named_after_the_part_that_it_resembles():
    model, hollow = PhaseOffsets(), AMPLITUDE * torch.tensor([1, 0.05] * 4)
    timbres = {"reed": AMPLITUDE, "pipe": hollow}
    dictionary = learn_dictionary(
        [learned(model, [60], amplitude=timbre, part=part) for part, timbre in timbres.items()]
    )
    for part, timbre in timbres.items():
        audio, _ = play([62], amplitude=timbre)
        assert model.transcribe(audio, RATE, dictionary=dictionary).notes.parts == (part,)


def test_transcribe_needs_no_dictionary():
    audio, _ = play([45, 69, 57], cents=60)
    assert PhaseOffsets().transcribe(audio, RATE).notes.pitch.tolist() == [45, 69, 57]


@pytest.mark.parametrize("hop", [0.002, 0.01])
@pytest.mark.parametrize("slope", [0, 0.5, 1])
def test_noise_of_any_colour_has_no_notes(slope, hop):
    model = PhaseOffsets(hop=hop)
    spectrum = (
        torch.fft.rfft(torch.randn(RATE)) / torch.arange(RATE // 2 + 1).clamp(min=20) ** slope
    )
    dictionary = learn_dictionary([learned(model, [48, 60])])
    assert not len(model.transcribe(torch.fft.irfft(spectrum), RATE, dictionary=dictionary).notes)


@pytest.mark.parametrize("solver", ["closed_form", "autograd"])
@pytest.mark.parametrize("audio", [torch.zeros(2, 4000), torch.ones(1), torch.ones(300)])
def test_silence_and_tiny_clips_give_empty_results(audio, solver):
    model = PhaseOffsets(solver=solver, iterations=2)
    notes = Notes.from_rows([(-0.05, 0.2, 60, "reed"), (5, 6, 127, "reed")])
    for given in (None, notes):
        assert not model.analyze(audio, RATE, given).tables["partials"]["pitch"]
    assert not model.measure(audio, RATE, notes).trust.any()
    assert not len(model.transcribe(audio, RATE).notes)
    result = model.transcribe(audio, RATE, dictionary=learn_dictionary([learned(model, [60])]))
    assert not len(result.notes)
    assert all(panel.values.isfinite().all() for panel in result.panels)


def test_an_orchestra_and_an_empty_dictionary_are_refused():
    audio, _ = play([60])
    with pytest.raises(InputError, match="complex_basis"):
        PhaseOffsets().analyze(audio, RATE, Notes.from_rows((0, 1, p, "a") for p in range(50, 70)))
    with pytest.raises(InputError, match="no templates"):
        PhaseOffsets().transcribe(audio, RATE, dictionary=learn_dictionary([]))


@pytest.mark.parametrize("solver", ["closed_form", "autograd"])
def test_it_keeps_to_its_inputs_device_and_never_waits_in_an_iteration(solver):
    model, (audio, notes) = PhaseOffsets(solver=solver, iterations=2), play([60])
    dictionary = learn_dictionary([model.measure(audio, RATE, notes)])
    with device_guard() as watch:
        fit = model.analyze(audio.double(), RATE).fit
        activity = model.transcribe(audio.double(), RATE, dictionary=dictionary).fit
    assert len(watch.launches) == 2
    assert fit.phase_offset.dtype == activity.gain.dtype == torch.float64


def test_a_saxophones_templates_repeat_between_takes(recordings):
    def template(take, pitch):
        path = recordings / "sax-takes" / take / f"{pitch}.flac"
        notes = load_notes(path.with_suffix(".csv"))
        return PhaseOffsets().measure(*load_audio(path), notes).partials

    for pitch in (55, 60, 70):
        assert template_cosine(template("take1", pitch), template("take2", pitch)) > 0.95
