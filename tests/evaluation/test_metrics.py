import mir_eval
import pytest
import torch

from torchphase import Notes
from torchphase.evaluation.matching import one_to_one
from torchphase.evaluation.metrics import LIMIT_DB, matched_notes, note_scores, stem_scores


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_stem_scores_agree_with_mir_eval():
    true = torch.randn(2, 6000, dtype=torch.float64)
    found = true + 0.3 * true.flip(0) + 0.1 * torch.randn(2, 6000)
    expected = mir_eval.separation.bss_eval_sources(true.numpy(), found.numpy(), False)
    for name, values in zip(("sdr", "sir", "sar"), expected, strict=False):
        assert [row[name] for row in stem_scores(found, true)] == pytest.approx(values, abs=0.01)


def test_a_silent_part_has_no_score_and_a_silent_estimate_the_lowest():
    true = torch.randn(3, 1, 3000) * torch.tensor([1.0, 0, 1])[:, None, None]
    scores = stem_scores(true * torch.tensor([1.0, 1, 0])[:, None, None], true)
    limit = pytest.approx(LIMIT_DB, abs=0.01), pytest.approx(-LIMIT_DB, abs=0.01)
    assert [row["si_sdr"] for row in scores] == [limit[0], None, limit[1]]


def test_note_scores_of_half_the_notes_and_of_none():
    true = Notes.from_rows([(0, 1, 60, "a"), (0, 1, 64, "b")])
    scores = note_scores(true[true.pitch == 60], true)
    assert (scores["frame_precision"], scores["frame_recall"]) == (1, 0.5)
    assert scores["note_f"] == pytest.approx(2 / 3)
    assert not any(note_scores(Notes.from_rows([]), true).values())


def test_a_silent_estimate_has_the_lowest_scores():
    true = torch.randn(2, 4000, generator=torch.Generator().manual_seed(0))
    scores = stem_scores(true * torch.tensor([[1.0], [0.0]]), true)
    assert list(scores[1].values()) == pytest.approx([-60] * 4)


def test_a_note_that_ends_too_early_counts_without_offsets_alone():
    true = Notes.from_rows([(0, 1, 60, "a"), (1, 2, 62, "a")])
    scores = note_scores(Notes.from_rows([(0, 0.7, 60, "a"), (1, 1.9, 62, "a")]), true)
    assert (scores["note_f"], scores["note_offset_f"]) == (1, 0.5)


def test_one_to_one_takes_the_best_pairs_that_are_allowed():
    true = torch.randn(3, 1, 4000)
    stems = true[[2, 0]] + 0.1 * torch.randn(2, 1, 4000)
    pairs, scores = one_to_one(stems, true)
    assert pairs == {0: 1, 2: 0}
    assert scores.tolist() == pytest.approx([20, -20, 20], abs=0.5)
    assert one_to_one(stems, true, torch.eye(3, 2, dtype=torch.bool))[1].tolist() == [-20] * 3


@pytest.mark.parametrize("offsets", [False, True])
def test_long_pieces_are_matched_in_passages_with_the_same_result(offsets, monkeypatch):
    onset = 100 * torch.rand(1500, dtype=torch.float64)
    times = [torch.stack([onset, onset + 0.3], 1) + 0.03 * torch.randn(1500, 2) + 1 for _ in "ab"]
    true, found = (Notes.from_rows([(*span, 69, "a") for span in t.tolist()]) for t in times)
    match, sizes = mir_eval.transcription.match_notes, []
    hertz = torch.full((1500,), 440.0).numpy()
    whole = match(
        times[0].numpy(), hertz, times[1].numpy(), hertz, offset_ratio=0.2 * offsets or None
    )

    def counting(intervals, *others, **rules):
        sizes.append(len(intervals))
        return match(intervals, *others, **rules)

    monkeypatch.setattr(mir_eval.transcription, "match_notes", counting)
    assert matched_notes(found, true, offsets) == len(whole)
    assert max(sizes) < 750
