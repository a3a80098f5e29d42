"""Separating with no score: ensemble, examples, and a transcriber of one's own."""

import csv
import sys
from pathlib import Path

import mido
import pytest
import torch

from tests.cli.test_gradient_training import OTHER, history
from tests.support import si_sdr
from torchphase import ComplexBasis, InputError, Notes, load_audio, load_model, load_notes
from torchphase.data import Synthetic
from torchphase.inference.runner import Findings, Runner
from torchphase.io import save_notes, save_weights
from torchphase.io.audio import Recording
from torchphase.priors import LearnedPrior
from torchphase.transcription import LearnedTranscriber, Transcriber

pytestmark = pytest.mark.slow

PIECE = Synthetic(1, 8, sample_rate=16000)[0]
OWN = """
import torch
from torchphase import Notes
from torchphase.models import Component
from torchphase.priors import FixedPrior
from torchphase.transcription import Transcriber

class Drone(Transcriber):
    def __init__(self, *, pitch=30):
        super().__init__()
        self.pitch, self.odds = pitch, torch.nn.Parameter(torch.zeros(1))

    def forward(self, audio, sample_rate):
        rows = [(0, audio.shape[-1] / sample_rate, self.pitch, "drone")]
        return Notes.from_rows(rows, confidence=self.odds.sigmoid())

class Scaled(FixedPrior):
    def __init__(self, *, scale=1):
        super().__init__()
        self.scale, self.doubled = scale, 2 * scale

class Echo(Component):
    def start(self, scene, residual):
        return {"gain": residual.new_full((1,), 0.1)}

    def forward(self, scene, unknowns, before):
        return unknowns["gain"] * before.roll(4, -2)
"""
CONFIGS = {
    "transcriber/drone": "_target_: own.Drone\npitch: 30",
    "prior/scaled": "_target_: own.Scaled\nscale: 1",
    "components/echo": "echo:\n  _target_: own.Echo",
}
TRANSCRIPTION = (*(word for word in OTHER if "objective" not in word), "objective=transcription")


@pytest.fixture
def bare(take):
    """A recording with no notes beside it."""
    take("take.wav", PIECE).with_suffix(".csv").unlink()
    return "input=take.wav"


@pytest.fixture
def own(take, tmp_path, monkeypatch):
    Path("own.py").write_text(OWN)
    for name, text in CONFIGS.items():
        Path("mine/model", name).parent.mkdir(parents=True)
        Path(f"mine/model/{name}.yaml").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "own", raising=False)
    return "--config-dir=mine"


def table(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_named_players_get_their_stems_and_one_who_is_not_heard_a_warning(cli, bare):
    printed = cli("separate", bare, "ensemble=[satb,piccolo]").err
    stems = {path.stem: load_audio(path)[0] for path in Path("outputs/take").glob("*.wav")}
    assert stems.keys() == {*PIECE.notes.parts, "piccolo", "residual"}
    assert si_sdr(torch.stack([stems[name] for name in PIECE.notes.parts]), PIECE.stems).mean() > 8
    assert not stems["piccolo"].any()
    assert "take.wav: piccolo is not heard" in printed
    assert "differ in ensemble" in cli("separate", bare, "ensemble=4", status=2).err


def test_with_nothing_said_the_voices_get_likely_instruments_and_less_trust(cli, bare):
    cli("separate", bare)
    rows = table("outputs/take/stems.csv")
    assert [row["part"] for row in rows] == ["voice_1", "voice_2", "voice_3", "voice_4"]
    names = [
        m.name
        for t in mido.MidiFile("outputs/take/notes.mid").tracks
        for m in t
        if m.type == "instrument_name"
    ]
    assert names == [row["instrument"] for row in rows]
    assert (
        f"sounds like {names[0].replace('_', ' ')}" in Path("outputs/take/report.html").read_text()
    )
    assert load_notes("outputs/take/notes.csv").optional().keys() == {"confidence", "velocity"}


def test_examples_name_the_parts_of_a_transcription_and_an_analysis(cli, bare):
    save_notes("some.csv", PIECE.notes[PIECE.notes.onset < 1])
    cli("transcribe", bare, "examples=some.csv", "chunk=2", "report=false")
    found = load_notes("outputs/take/notes.csv")
    for name in PIECE.notes.parts:
        true = PIECE.notes[PIECE.notes.part == PIECE.notes.index(name)]
        shared = true.seconds_with(found[found.part == found.index(name)]).sum()
        assert shared > 0.75 * (true.offset - true.onset).sum()
    cli("analyze", bare, "ensemble=satb", "output=analysis", "report=false")
    assert {row["part"] for row in table("analysis/take/performance.csv")} == set(found.parts)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ensemble=[voilin]", "nearest are violin"),
        ("ensemble=2 notes=take.wav", "notes= gives them"),
        ("examples=none.csv", "none.csv: no such file"),
        ("ensemble=2 model=s_method", "need a model that separates by notes"),
    ],
)
def test_mistakes_get_one_line(cli, bare, words, message):
    assert message in cli("separate", bare, *words.split(), status=2).err


def test_in_python_separate_finds_the_notes_and_holds_them():
    result = ComplexBasis().separate(PIECE.audio, 16000, ensemble="satb")
    assert result.notes.parts == result.parts == PIECE.notes.parts
    assert result.describe()["stems"]["instrument"] == list(result.parts)
    with pytest.raises(InputError, match="notes were given"):
        ComplexBasis().separate(PIECE.audio, 16000, PIECE.notes, ensemble="satb")


def test_every_caller_goes_through_the_transcriber_and_an_override():
    class Known(Transcriber):
        def forward(self, audio, sample_rate):
            return Notes.from_rows([(0, audio.shape[-1] / sample_rate, 40, "given")])

    class Higher(ComplexBasis):
        def _transcribe(self, *arguments):
            usual = super()._transcribe(*arguments)
            return type(usual)(
                notes=Notes.from_rows([(*n[:2], 41, "x") for n in usual.notes]), fit=usual.fit
            )

    for model, pitch in (
        (ComplexBasis(transcriber=Known()), 40),
        (Higher(transcriber=Known()), 41),
    ):
        assert model.separate(PIECE.audio, 16000).notes.pitch.tolist() == [pitch]
        chunks = Runner(model, chunk=2).transcribe(Recording.of(PIECE.audio, 16000), Findings())
        assert chunks.notes.pitch.tolist() == [pitch]
        soloist = model.fit(PIECE.audio, 16000, PIECE.notes[PIECE.notes.part == 0])
        assert soloist.slots.notes.pitch[-1] == pitch


def test_a_transcriber_and_a_component_by_their_groups(cli, bare, own):
    cli("separate", bare, own, "model/transcriber=drone", "model/components=echo", "report=false")
    assert load_notes("outputs/take/notes.csv").pitch.tolist() == [30]


def test_a_users_transcriber_is_trained_or_said_not_to_be(cli, own):
    words = (own, "model/transcriber=drone", "model.iterations=1")
    assert "transcriber got no gradient" in cli(*OTHER, *words, "output=not").err
    for objective in ("transcription", "end_to_end"):
        cli(*TRANSCRIPTION[:-1], *words, f"objective={objective}", f"output={objective}")
        state = torch.load(f"{objective}/last.ckpt", weights_only=True)["state_dict"]
        assert state["model.transcriber.odds"] < 0  # nobody plays the drone
    assert history("transcription")[-1]["val_loss"] < history("transcription")[0]["val_loss"]


def test_a_new_network_learns_and_the_shipped_one_is_tuned_apart_from_other_models(cli, take):
    small = (
        "model/transcriber=learned",
        "model.transcriber.width=8",
        "+trainer.precision=bf16-mixed",
    )
    cli(*TRANSCRIPTION, *small, "trainer.max_steps=20", "epoch_steps=20", "optimizer.lr=0.02")
    before, after = history()
    assert after["val_loss"] < 0.7 * before["val_loss"]
    assert load_model("outputs/weights.safetensors").transcriber.width == 8
    shipped = ComplexBasis().transcriber.activity.bias.clone()
    assert "Validation note F" in cli(*TRANSCRIPTION, "output=tuned", "keep=last").out
    assert not torch.equal(
        load_model("tuned/weights.safetensors").transcriber.activity.bias, shipped
    )
    assert torch.equal(ComplexBasis().transcriber.activity.bias, shipped)


def test_weights_restore_the_settings_of_a_users_part_and_name_a_conflict(cli, own, take, caplog):
    cli(*OTHER, own, "model/prior=scaled", "model.prior.scale=5", "model.iterations=1")
    words = (
        "separate",
        f"input={take()}",
        own,
        "model/prior=scaled",
        "weights=outputs/weights.safetensors",
        "report=false",
    )
    assert "was saved as" not in cli(*words, "output=a").err
    assert "scale: 5" in Path("a/take/config.yaml").read_text()
    assert (
        "model.prior.scale was saved as 5, but is 2"
        in cli(*words, "output=b", "model.prior.scale=2").err
    )
    scaled = sys.modules["own"].Scaled
    for given, kept in ((scaled(), 5), (scaled(scale=3), 3)):
        model = load_model(
            "outputs/weights.safetensors", model=ComplexBasis(prior=given, iterations=1)
        )
        assert (model.prior.scale, model.prior.doubled) == (kept, 2 * kept)


def test_weights_of_one_part_load_without_the_others(cli, take):
    network, prior = LearnedTranscriber(width=4, seed=1), LearnedPrior(width=2, seed=1)
    save_weights("t.safetensors", network)
    save_weights("whole.safetensors", ComplexBasis(prior=prior, iterations=2))
    model = load_model("whole.safetensors", model=load_model("t.safetensors"), parts=["prior"])
    assert model.iterations == 5
    torch.testing.assert_close(model.prior.state_dict(), prior.state_dict())
    torch.testing.assert_close(model.transcriber.state_dict(), network.state_dict())
    both = "weights={prior:whole.safetensors,transcriber:t.safetensors}"
    cli("separate", f"input={take()}", both, "report=false")
    config = Path("outputs/take/config.yaml").read_text()
    assert all(text in config for text in ("width: 2", "width: 4", "iterations: 5"))
    with pytest.raises(InputError, match="holds no prior"):
        load_model("t.safetensors", parts=["prior"])
