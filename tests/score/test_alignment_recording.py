import pytest

from torchphase.data import Synthetic
from torchphase.inference.runner import Findings, Runner
from torchphase.io.audio import Recording
from torchphase.models import NMF
from torchphase.score.alignment import onset_errors


@pytest.fixture(scope="module")
def piece():
    return Synthetic(1, 12, 8000)[0]


@pytest.mark.parametrize("chunk", [60.0, 2.0])
def test_both_ends_of_the_notes_are_found_whatever_the_chunks(piece, chunk):
    recording, findings = Recording.of(piece.audio, 8000), Findings()
    notes = Runner(NMF(), chunk=chunk).align("score", recording, piece.score, findings)
    assert onset_errors(notes, piece.notes).quantile(0.9) < 0.04
    for part in range(4):
        found, true = (both.offset[both.part == part] for both in (notes, piece.notes))
        assert (found - true).abs().quantile(0.8) < 0.08
    assert [series.label for series in findings.panels[0].series] == list(piece.notes.parts)


def test_exact_notes_come_back_untouched(piece):
    notes = Runner(NMF()).align("score", Recording.of(piece.audio, 8000), piece.notes, Findings())
    assert list(notes) == list(piece.notes)


def test_notes_past_a_cut_recording_are_left_out_with_a_warning(piece, caplog):
    recording = Recording.of(piece.audio[:, : 5 * 8000], 8000)
    notes = Runner(NMF()).align("score", recording, piece.score, Findings())
    notes.check_within(5)
    assert "the recording lacks" in caplog.text
