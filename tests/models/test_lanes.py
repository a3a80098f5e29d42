import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import device_guard, si_sdr
from torchphase import ComplexBasis, Notes
from torchphase.dsp import hann_spectrum, midi_to_hz
from torchphase.inference.runner import Findings, Runner
from torchphase.io.audio import Recording
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.lanes import lanes_of, phrases_of
from torchphase.priors import FixedPrior, PretrainedPrior

RATE = 8000


def relay(parts, count=8, confidence=None):
    """A drone, and beside it notes that the other parts play in turn. With the true stems."""
    rows = [(0.1, 1.2 * count, 45, "drone")]
    rows += [(1.2 * n + 0.2, 1.2 * n + 0.9, 57 + 5 * n % 12, f"p{n % parts}") for n in range(count)]
    notes = Notes.from_rows(rows)
    time = torch.arange(round((1.2 * count + 0.3) * RATE), dtype=torch.float64) / RATE
    stems = torch.zeros(len(notes.parts), 2, len(time), dtype=torch.float64)
    for (onset, offset, pitch, _), part in zip(notes, notes.part, strict=True):
        phase = 2 * torch.pi * midi_to_hz(torch.tensor(pitch)) * time
        envelope = (torch.minimum(time - onset, offset - time) / 0.03).clamp(0, 1)
        tone = envelope * sum(torch.cos(p * phase + p * p) / p for p in range(1, 6))
        stems[part] += torch.stack([tone, tone / (1 + part)])
    noise = torch.randn(stems.shape[1:], generator=torch.Generator().manual_seed(0))
    if confidence is not None:
        columns = notes.onset, notes.offset, notes.pitch, notes.part, notes.parts
        notes = Notes(*columns, torch.full_like(notes.onset, confidence))
    return stems.sum(0) + 0.01 * noise, notes, stems


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(-5, 40), st.integers(1, 9), st.integers(0, 5)), min_size=1))
def test_lanes_never_hold_two_parts_at_once_and_are_as_few_as_can_be(rows):
    start, length, part = np.array(rows).T
    phrases = phrases_of(start, start + length, part)
    lanes = lanes_of(phrases)
    lane = np.full(len(rows), -1)
    for phrase, chosen in zip(phrases, lanes, strict=True):
        lane[phrase.notes] = chosen
    sounding = [(start <= time) & (time <= start + length) for time in start]
    assert lane.min() == 0
    for now in sounding:
        pairs = set(zip(lane[now], part[now], strict=True))
        assert len(pairs) == len(set(lane[now])) == len(set(part[now]))
    assert max(lanes) + 1 == max(len(set(part[now])) for now in sounding)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "confidence", "agreement"),
    [(FixedPrior, None, 60), (FixedPrior, 0.7, 60), (PretrainedPrior, None, 30)],
)
def test_stems_from_lanes_are_those_from_a_plane_for_each_part(kind, confidence, agreement):
    planes = []

    class Own(kind):
        def share(self, leftover):
            planes.append(len(leftover.means))
            return super().share(leftover)

    audio, notes, true = relay(7, confidence=confidence)
    packed, plain = ComplexBasis(prior=kind()), ComplexBasis(prior=Own())
    fit = packed.fit(audio, RATE, notes)
    with device_guard():
        stems = packed.stems(fit)
    assert si_sdr(stems.flatten(1), plain.stems(fit).flatten(1)).min() > agreement
    assert si_sdr(stems.flatten(1), true.flatten(1)).mean() > 20
    assert planes == [8]


def test_a_part_costs_nothing_while_it_rests(monkeypatch):
    planes, share = [], FixedPrior.share
    monkeypatch.setattr(
        FixedPrior, "share", lambda self, left: planes.append(len(left.means)) or share(self, left)
    )
    for parts in (2, 16):
        audio, notes, _ = relay(parts, 16)
        ComplexBasis(prior=FixedPrior(), iterations=1).separate(audio, RATE, notes)
    assert planes == [3, 3]


@pytest.mark.slow
def test_a_batch_packs_each_recording_as_it_would_alone():
    audio, notes, _ = zip(relay(7), relay(2, 3), relay(5, 6), strict=True)
    model = ComplexBasis(iterations=4, adaptive_window=False)
    for result, *own in zip(model.separate_batch(audio, RATE, notes), audio, notes, strict=True):
        alone = model.separate(own[0], RATE, own[1])
        assert result.fit is None
        assert si_sdr(result.stems.flatten(1), alone.stems.flatten(1)).min() > 90
        torch.testing.assert_close(result.residual, alone.residual)


def test_gradients_pass_through_lanes():
    class Own(FixedPrior):
        pass

    audio, notes, true = relay(5, 6)
    gradients = []
    for prior in (FixedPrior(), Own()):
        model = ComplexBasis(prior=prior, iterations=2).double().requires_grad_()
        loss = (model.separate(audio, RATE, notes).stems - true).square().sum()
        gradients.append(
            torch.stack(torch.autograd.grad(loss, prior.parameters(), materialize_grads=True))
        )
    assert (gradients[0] - gradients[1]).norm() < 0.02 * gradients[1].norm()


def test_chunks_shrink_to_the_budget_before_anything_fails():
    audio, notes, true = relay(4, 16)
    recording = Recording.of(audio.float(), RATE)
    model = ComplexBasis(prior=FixedPrior(), iterations=2)
    roomy, tight = Runner(model, memory=1.0), Runner(model, memory=0.1)
    assert len(list(roomy.separate(recording, notes, Findings()))) == 1
    pieces = [stems for _, stems in tight.separate(recording, notes, Findings())]
    assert 1 < len(pieces) < 6
    assert max(piece.shape[-1] for piece in pieces) < tight.room(recording, notes)
    assert si_sdr(torch.cat(pieces, -1).flatten(1), true.flatten(1).float()).min() > 10


@pytest.mark.parametrize("with_gradient", [False, True])
def test_atoms_are_the_main_lobes_of_equation_4(with_gradient):
    audio, notes, _ = relay(2, 2)
    fit = ComplexBasis(prior=FixedPrior(), iterations=1, partials=3).fit(audio, RATE, notes)
    slots, spectrogram = fit.slots, fit.spectrogram
    fundamental = (fit.frequency / slots.stft.bin_width).requires_grad_(with_gradient)
    offset = torch.arange(slots.stft.bins) - (fundamental[:, None] * slots.ratio)[..., None]
    lobes = hann_spectrum(offset) * (offset.abs() < 2) * slots.in_band[..., None] + 0j
    frames = torch.nn.functional.one_hot(slots.frame, slots.frames).to(lobes)
    parts = torch.nn.functional.one_hot(slots.plane).to(lobes)
    atoms, values = Atoms.of_notes(slots, fundamental, 2), torch.randn_like(fit.drift)

    placed = torch.einsum("spc,spk,sn,sr->crnk", values, lobes, frames, parts)
    torch.testing.assert_close(atoms.apart(slots).place(values), placed)
    torch.testing.assert_close(atoms.place(values), placed.sum(1))
    under = spectrogram[:, slots.frame]
    torch.testing.assert_close(atoms.pick(spectrogram), torch.einsum("csk,spk->spc", under, lobes))
    powers = torch.einsum("csk,spk->spc", under.abs(), lobes.real.square())
    torch.testing.assert_close(atoms.squared.pick(spectrogram.abs()), powers)
