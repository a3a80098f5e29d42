"""Recordings without notes, transcribed together."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.support import OperatorCount, device_guard, si_sdr
from torchphase import ComplexBasis, InputError, Notes, load_notes
from torchphase.data import Synthetic
from torchphase.inference.runner import Findings, Runner
from torchphase.io import save_audio
from torchphase.io.audio import Recording
from torchphase.models import learn_dictionary
from torchphase.transcription import LearnedTranscriber, PretrainedTranscriber, hearing, learned

RATE = 8000
PIECES = [p.excerpt(0, 9000 + 3777 * n) for n, p in enumerate(Synthetic(4, 4, RATE))]
AUDIO = [piece.audio for piece in PIECES]


def counted(monkeypatch, owner, name):
    """The list of the arguments of each call."""
    calls, function = [], getattr(owner, name)

    def counting(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, counting)
    return calls


def assert_same_notes(ours, theirs):
    assert ours.parts == theirs.parts
    for name in ("onset", "offset", "pitch", "part", "confidence", "velocity"):
        torch.testing.assert_close(ours.column(name), theirs.column(name))


@pytest.mark.slow
@pytest.mark.parametrize(("tile", "taught"), [(1400, False), (60, True)])
def test_each_result_is_what_it_would_be_alone(monkeypatch, tile, taught):
    model, audio = ComplexBasis(adaptive_window=False), [each.double() for each in AUDIO]
    audio = [audio[0][0] + 1, torch.cat([audio[1], -audio[1] / 2]), audio[2] / 1e4, audio[3]]
    audio += [audio[3][:, :9100], audio[3][:, :1], 0 * audio[2], audio[2]]
    notes = [None] * 7 + [PIECES[2].notes]
    templates = [model.measure(AUDIO[3], RATE, PIECES[3].notes)]
    options = {"dictionary": learn_dictionary(templates) if taught else None}
    expected = [
        model.separate(*each, **options) for each in zip(audio, [RATE] * 8, notes, strict=True)
    ]
    monkeypatch.setattr(learned, "CPU_TILE", tile)
    with device_guard():
        results = model.separate_batch(audio, RATE, notes, **options)
    assert sum(len(result.notes) > 0 and result.fit is None for result in results) >= 4
    for result, alone in zip(results, expected, strict=True):
        assert_same_notes(result.notes, alone.notes)
        assert (result.parts, result.stems.shape) == (alone.parts, alone.stems.shape)
        if len(alone.notes):
            heard = alone.stems.flatten(1).any(1)
            assert si_sdr(result.stems[heard], alone.stems[heard]).min() > 80
            ours, theirs = (each.describe()["stems"] for each in (result, alone))
            assert ours.get("instrument") == theirs.get("instrument")
            assert ours["expected_si_sdr"].allclose(theirs["expected_si_sdr"], atol=1e-3)


def test_more_recordings_add_few_operators_and_no_waits():
    counts, transcriber = [], PretrainedTranscriber()
    for size in (2, 6):
        with OperatorCount() as count:
            for found in hearing.heard(transcriber, [AUDIO[0]] * size, RATE, None):
                assert len(found.given_to(None, None, None).notes.parts) > 1
        counts.append(count)
    assert counts[1].launches - counts[0].launches <= 4 * 4
    assert counts[1].waits == counts[0].waits


@pytest.mark.slow
def test_a_batch_has_the_gradient_of_its_recordings():
    transcriber = PretrainedTranscriber().double().requires_grad_()
    model = ComplexBasis(transcriber=transcriber, iterations=1, adaptive_window=False)
    audio = [each.double().requires_grad_() for each in AUDIO[:2]]
    gradients = [
        torch.autograd.grad(
            sum(result.notes.confidence.sum() for result in results),
            [transcriber.network.stem[0].weight, *audio],
        )
        for results in (
            [model.transcribe(a, RATE) for a in audio],
            model.separate_batch(audio, RATE),
        )
    ]
    assert all(each.any() for each in gradients[0])
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_overrides_and_hooks_hear_every_recording_of_a_batch():
    given = Notes.from_rows([(0, 1, 40, "given")])

    class Own(PretrainedTranscriber):
        def forward(self, audio, sample_rate):
            return given

    class ByHook(ComplexBasis):
        shares_passes = True

        def make_transcription(self, *arguments):
            return replace(super().make_transcription(*arguments), notes=given)

    class ByCall(ComplexBasis):
        shares_passes = True

        def transcribe(self, *arguments, **options):
            return replace(super().transcribe(*arguments, **options), notes=given)

    hooked = ComplexBasis()
    hooked.transcriber.register_forward_hook(lambda *_: given)
    for model in (ComplexBasis(transcriber=Own()), ByHook(), ByCall(), hooked):
        for result in model.separate_batch(AUDIO[:2], RATE):
            assert list(result.notes) == list(given)
        found = Runner(model).transcribe(Recording.of(AUDIO[0], RATE), Findings())
        assert list(found.notes) == list(given)


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", [None, "satb"])
def test_the_players_are_searched_for_once(monkeypatch, ensemble):
    searches = counted(monkeypatch, hearing, "Evidence")
    ComplexBasis().transcribe(AUDIO[3], RATE, ensemble=ensemble)
    assert len(searches) == 1
    for chunk in (2, 60):
        runner = Runner(ComplexBasis(), chunk=chunk)
        runner.transcribe(Recording.of(AUDIO[3], RATE), Findings(), ensemble=ensemble)
    assert len(searches) == 3


def test_the_network_may_run_in_bfloat16_and_its_answers_are_float32():
    transcriber = PretrainedTranscriber()
    exact = transcriber.maps(AUDIO[:1], RATE)
    transcriber.network.forward = torch.autocast("cpu", torch.bfloat16)(transcriber.network.forward)
    mixed = transcriber.maps(AUDIO[:1], RATE)
    assert mixed.sounding.dtype == mixed.state.dtype == torch.float32
    assert 0 < (mixed.sounding.sigmoid() - exact.sounding.sigmoid()).abs().max() < 0.05


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("takes").mkdir()
    for index, audio in enumerate(AUDIO):
        save_audio(Path(f"takes/{index}.wav"), audio, RATE)


@pytest.mark.slow
@pytest.mark.parametrize("words", [["transcribe"], ["separate", "model=nmf", "ensemble=satb"]])
def test_the_files_of_a_folder_share_a_pass(folder, cli, monkeypatch, words):
    passes = counted(monkeypatch, LearnedTranscriber, "maps")
    cli(*words, "takes", "output=together", "report=false")
    assert [len(call[1]) for call in passes] == [4]
    for index in range(4):
        cli(*words, f"takes/{index}.wav", "output=alone", "report=false")
        ours, theirs = (load_notes(f"{name}/{index}/notes.csv") for name in ("together", "alone"))
        assert ours.parts == theirs.parts
        for name in ("onset", "offset", "pitch", "part", "confidence"):
            torch.testing.assert_close(ours.column(name), theirs.column(name), atol=0.011, rtol=0)


@pytest.mark.slow
def test_a_file_that_fails_a_shared_transcription_fails_alone(folder, cli, monkeypatch):
    maps = LearnedTranscriber.maps

    def failing(self, recordings, sample_rate):
        if AUDIO[1].shape in [audio.shape for audio in recordings]:
            raise InputError("is not to be heard")
        return maps(self, recordings, sample_rate)

    monkeypatch.setattr(LearnedTranscriber, "maps", failing)
    printed = cli("separate", "takes", "output=out", "report=false", status=1)
    assert "1.wav: is not to be heard" in printed.err
    assert "3 done, 0 skipped, 1 failed" in printed.out


def test_the_command_for_corrections_keeps_the_model_and_the_format(take, cli):
    cli("separate", take(), "model=nmf", "model.iterations=2", "format=flac", "output=out")
    assert (
        "format=flac model=nmf model.iterations=2 --overwrite"
        in Path("out/take/report.html").read_text()
    )
