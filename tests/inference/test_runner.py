import pytest
import torch

from tests.support import si_sdr
from torchphase import ComplexBasis, InputError, Model, Notes, load_audio
from torchphase.data import Synthetic
from torchphase.inference import jobs
from torchphase.inference.runner import Findings, Runner
from torchphase.io.audio import Recording
from torchphase.models import Analysis, Separation, Transcription
from torchphase.transcription import Candidates
from torchphase.transcription.hearing import in_parts

RATE = 1000
CLOCK = Recording.of(torch.arange(23_456)[None] / RATE, RATE)
"""Each sample is its own time, so a model can tell where its chunk lies."""


class Probe(Model):
    """Its stem is the chunk's start time, and it has no room for more than ``room`` seconds."""

    needs_notes = False

    def __init__(self, room=100, notes=None):
        super().__init__()
        self.room, self.notes = room, notes

    def _separate(self, audio, sample_rate, notes, dictionary, progress):
        if audio.shape[-1] > self.room * sample_rate:
            raise torch.OutOfMemoryError("CUDA out of memory")
        stems = torch.stack([audio.clone(), audio[:, :1].expand_as(audio)])
        return Separation(stems=stems, residual=audio - stems.sum(0), parts=("same", "start"))

    def _analyze(self, audio, sample_rate, notes, progress):
        table = {"time": torch.arange(audio.shape[-1]).double() / sample_rate, "value": audio[0]}
        return Analysis(tables={"clock": table})

    def _transcribe(self, audio, sample_rate, dictionary, progress):
        start, end = audio[0, 0].item(), audio[0, -1].item()
        heard = self.notes.excerpt(start, end)
        rows = [(max(on, 0), min(off, end - start), *rest) for on, off, *rest in heard]
        return Transcription(notes=Notes.from_rows(rows))


@pytest.mark.parametrize("model", [Probe(), Probe(room=7)])
def test_chunks_join_without_a_step_even_when_memory_runs_out(model):
    _, (same, start) = Runner(model, chunk=9).stems(CLOCK, None)
    torch.testing.assert_close(same, CLOCK.read(0, CLOCK.length))
    assert start.max() > 10
    assert start.diff().abs().max() < 0.02


@pytest.mark.slow
def test_a_device_with_no_room_at_all_gets_an_error():
    with pytest.raises(InputError, match="out of memory"):
        Runner(Probe(room=1)).stems(CLOCK, None)


def test_tables_have_each_row_once_in_the_recordings_time():
    Runner(Probe(), chunk=5).analyze(CLOCK, None, findings := Findings())
    time, value = (
        torch.cat([t[key] for t in findings.tables["clock"]]) for key in ("time", "value")
    )
    torch.testing.assert_close(value, CLOCK.read(0, CLOCK.length)[0])
    torch.testing.assert_close(time.float(), value)


def test_notes_that_cross_seams_come_out_whole():
    rows = [(0.5, 22, 40, "a"), *((0.3 + 1.1 * i, 1.3 + 1.1 * i, 60, "b") for i in range(20))]
    notes = Notes.from_rows(rows)
    found = Runner(Probe(notes=notes), chunk=4).transcribe(CLOCK, Findings()).notes
    torch.testing.assert_close(
        (found.onset, found.offset), (notes.onset, notes.offset), atol=1e-4, rtol=0
    )


@pytest.mark.slow
def test_a_chunked_piece_is_about_as_good_as_a_whole_one():
    piece = Synthetic(1, 60, sample_rate=8000)[0]
    recording = Recording.of(piece.audio, 8000)
    whole, chunked = (
        Runner(ComplexBasis(), chunk=s).stems(recording, piece.notes)[1] for s in (60, 25)
    )
    assert si_sdr(chunked, piece.stems).mean() > si_sdr(whole, piece.stems).mean() - 1


def test_a_file_too_long_for_memory_gives_the_same_stems(take, cli, monkeypatch, tmp_path):
    words = ("separate", f"input={take()}", "model=nmf", "report=false", "chunk=2")
    cli(*words, "output=memory")
    monkeypatch.setattr(jobs, "IN_MEMORY_SAMPLES", 100)
    cli(*words, "output=disk")
    memory, disk = (sorted((tmp_path / name / "take").iterdir()) for name in ("memory", "disk"))
    assert [path.name for path in memory] == [path.name for path in disk]
    torch.testing.assert_close(load_audio("disk/take/bass.wav"), load_audio("memory/take/bass.wav"))


def test_a_voice_keeps_its_name_when_a_higher_one_enters_in_a_later_chunk():
    class Voices(Probe):
        def _transcribe(self, *arguments):
            notes = super()._transcribe(*arguments).notes
            return Transcription(notes=in_parts(Candidates(notes)).notes)

    rows = [(i, i + 0.9, 48, "") for i in range(23)] + [(i, i + 0.9, 72, "") for i in range(14, 23)]
    found = Runner(Voices(notes=Notes.from_rows(rows)), chunk=6).transcribe(CLOCK, Findings()).notes
    assert {row[2:] for row in found} == {(72, "voice_1"), (48, "voice_2")}
