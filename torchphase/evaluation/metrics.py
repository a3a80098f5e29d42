"""Scores of stems by fast_bss_eval and of notes by mir_eval, and the stems to compare with.

Both libraries load on first use, since mir_eval takes a second to import.
"""

import math
import warnings
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import power
from torchphase.dsp.waveform import peak_level
from torchphase.score import Notes

STEM_MEASURES = ("si_sdr", "sdr", "sir", "sar")
LIMIT_DB = 60.0
"""Scores stop here either way: a silent estimate would score −∞, and the mixture's SAR +∞."""

ORACLE_WINDOW = 4096 / 44100
FRAME_PERIOD = 0.01
ONSET_TOLERANCE = 0.05
CHORDS_AT_ONCE = 200
"""mir_eval compares all pairs of notes, which for a whole sonata takes many gigabytes."""

Scores = dict[str, float | None]


def si_sdr(estimates: Tensor, references: Tensor) -> Tensor:
    """``[parts]`` in dB from ``[parts, ...]``, with the channels laid end to end."""
    import fast_bss_eval

    return -fast_bss_eval.si_sdr_loss(_rows(estimates), _rows(references), clamp_db=LIMIT_DB)


def stem_scores(estimates: Tensor, references: Tensor) -> list[Scores]:
    """Each part's `STEM_MEASURES`. They are None where its true stem is silent."""
    import fast_bss_eval

    sounding = references.flatten(1).any(1)
    scores: list[Scores] = [dict.fromkeys(STEM_MEASURES) for _ in references]
    if sounding.any():
        found = _rows(estimates[sounding])
        true = _rows(references[sounding])
        # The loading keeps the solve regular for stems that are pure tones or copies.
        filtered = fast_bss_eval.bss_eval_sources(
            true, found, clamp_db=LIMIT_DB, compute_permutation=False, load_diag=1e-10
        )
        # The SIR of a silent estimate is 0/0.
        rows = torch.stack([si_sdr(found, true), *filtered], 1).nan_to_num(-LIMIT_DB).tolist()
        for index, row in zip(sounding.nonzero()[:, 0].tolist(), rows, strict=True):
            scores[index] = dict(zip(STEM_MEASURES, row, strict=True))
    return scores


def wiener_oracle(
    mixture: Tensor, stems: Tensor, sample_rate: int, window: float = ORACLE_WINDOW
) -> Tensor:
    """The mixture under the Wiener masks of the true stems: the usual ceiling for magnitudes."""
    stft = Stft.from_seconds(sample_rate, window=window, hop=window / 4)
    level = peak_level(stems)
    powers = torch.stack([power(stft(stem / level)) for stem in stems])
    unscored = power(stft((mixture - stems.sum(0)) / level))
    masks = soft_masks(powers, unscored + 1e-20)
    whole = stft(mixture)
    return torch.stack([stft.inverse(mask * whole, mixture.shape[-1]) for mask in masks])


def note_scores(found: Notes, true: Notes) -> Scores:
    """Multi-pitch scores on frames of 10 ms, and notes by pitch and onset within 50 ms.

    For ``note_offset_f`` a note must also end within 50 ms, or a fifth of its length.
    """
    import mir_eval

    end = max(float(notes.offset.max()) if len(notes) else 0.0 for notes in (found, true))
    time = torch.arange(0, end + FRAME_PERIOD, FRAME_PERIOD, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="mir_eval")  # of empty frames and lists
        frames = mir_eval.multipitch.metrics(
            time.numpy(), _sounding(true, time), time.numpy(), _sounding(found, time)
        )[:2]
    hits = matched_notes(found, true)
    notes = hits / max(len(found), 1), hits / max(len(true), 1)
    scores: Scores = {}
    for unit, (precision, recall) in {"frame": frames, "note": notes}.items():
        scores |= {f"{unit}_precision": float(precision), f"{unit}_recall": float(recall)}
        scores[f"{unit}_f"] = float(mir_eval.util.f_measure(precision, recall))
    whole = matched_notes(found, true, offsets=True)
    return scores | {"note_offset_f": 2 * whole / max(len(found) + len(true), 1)}


def matched_notes(found: Notes, true: Notes, offsets: bool = False) -> int:
    """How many agree in pitch and onset, one to one, by the rules of `note_scores`."""
    import mir_eval

    if not (len(found) and len(true)):
        return 0
    rules = {"onset_tolerance": ONSET_TOLERANCE, "offset_ratio": 0.2 if offsets else None}
    return sum(
        len(mir_eval.transcription.match_notes(*_intervals(theirs), *_intervals(ours), **rules))
        for ours, theirs in _passages(found, true)
    )


def _passages(found: Notes, true: Notes) -> Iterator[tuple[Notes, Notes]]:
    """Both, cut only at gaps between onsets that no match can span. This is to save memory."""
    onsets = torch.cat([found.onset, true.onset]).clamp(min=0).sort().values
    cuts = onsets[1:][onsets.diff() > 1.01 * ONSET_TOLERANCE][CHORDS_AT_ONCE::CHORDS_AT_ONCE]
    for start, end in pairwise([-math.inf, *cuts.tolist(), math.inf]):
        ours, theirs = (one[(start <= one.onset) & (one.onset < end)] for one in (found, true))
        yield ours, theirs


def piano_roll_f(found: Notes, true: Notes) -> float:
    """The F-measure of cells of one semitone by 10 ms, in which a unison counts once."""

    def cells(notes: Notes) -> set[tuple[int, int]]:
        return {
            (frame, round(pitch))
            for onset, offset, pitch, _ in notes
            for frame in range(max(0, round(onset / FRAME_PERIOD)), round(offset / FRAME_PERIOD))
        }

    ours, theirs = cells(found), cells(true)
    return 2 * len(ours & theirs) / (len(ours) + len(theirs)) if ours or theirs else 1.0


def _rows(stems: Tensor) -> Tensor:
    rows = stems.flatten(1).double()
    rows = rows / rows.norm(dim=1, keepdim=True).clamp(min=1e-300)
    return torch.nn.functional.pad(rows, (0, max(0, 1024 - rows.shape[1])))  # the filters' length


def _sounding(notes: Notes, time: Tensor) -> list[np.ndarray]:
    """Each frame's frequencies, within the range that mir_eval accepts. A unison counts twice."""
    hertz = midi_to_hz(notes.pitch).clamp(20, 5000).numpy()
    onset, offset = notes.onset.numpy(), notes.offset.numpy()
    return [hertz[(onset <= moment) & (moment < offset)] for moment in time.tolist()]


def _intervals(notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    onset = notes.onset.clamp(min=0)
    times = torch.stack([onset, torch.maximum(notes.offset, onset + 1e-6)], 1)
    return times.numpy(), midi_to_hz(notes.pitch).numpy()
