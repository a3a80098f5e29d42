"""A model against a corpus's true stems and notes, through Lightning's prediction loop."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchphase.data import Piece
from torchphase.data.module import Batch, CorpusModule
from torchphase.evaluation.piece_scores import Report, Scored, mean_of, score_piece
from torchphase.inference.piece_loop import PieceLoop
from torchphase.inference.runner import Runner
from torchphase.inference.trainer import gathered, running
from torchphase.io import ownership, save_audio, save_notes
from torchphase.io.paths import file_names
from torchphase.transcription.ensemble import Ensemble

VERSION = 1


def evaluate(
    runner: Runner,
    data: CorpusModule,
    mode: str,
    trainer: Mapping[str, Any],
    ensemble: Ensemble = None,
    keep: Path | None = None,
) -> Report:
    """The content of metrics.json. Each piece's stems and notes go to a folder under ``keep``."""
    names = data.corpus.names
    places = {n: keep / f for n, f in zip(names, file_names(names), strict=True)} if keep else {}
    evaluator = _Evaluator(runner, mode, data.seed, ensemble, places)
    with running(trainer, logger=False, enable_checkpointing=False) as loop:
        loop.predict(evaluator, data, return_predictions=False)
        evaluator.raise_faults()
        by_name = dict(gathered(evaluator.reports))
    pieces = {name: by_name[name] for name in names}
    for name in data.corpus.model_labelled:
        pieces[name]["labels"] = "model-labelled"
    by_part: dict[str, list[Report]] = {}
    for piece in pieces.values():
        for part, scores in piece.get("parts", {}).items():
            by_part.setdefault(part, []).append(scores)
    return {
        "version": VERSION,
        "mode": mode,
        "overall": mean_of(piece["overall"] for piece in pieces.values()),
        "parts": {part: mean_of(scores) for part, scores in by_part.items()},
        "pieces": pieces,
    }


class _Evaluator(PieceLoop):
    def __init__(
        self, runner: Runner, mode: str, seed: int, ensemble: Ensemble, places: Mapping[str, Path]
    ) -> None:
        super().__init__(runner, seed)
        self.mode = mode
        self.ensemble = ensemble
        self.places = places
        self.reports: list[tuple[str, Report]] = []

    def predict_step(self, batch: Batch, batch_idx: int) -> None:
        self.visit(batch, self._score)

    def _score(self, piece: Piece) -> None:
        scored = score_piece(self.runner, piece, self.mode, self.ensemble)
        self.reports.append((piece.name, scored.report | {"fingerprint": piece.fingerprint()}))
        if self.places:
            _keep(self.places[piece.name], scored, piece.sample_rate)


def _keep(folder: Path, scored: Scored, sample_rate: int) -> None:
    with ownership.writing(folder / "notes.csv") as scratch:
        save_notes(scratch, scored.notes)
    stems = () if scored.stems is None else scored.stems
    names = scored.names or [f"component_{number + 1:02}" for number in range(len(stems))]
    paths = [folder / f"{name}.wav" for name in file_names(names)]
    for earlier in set(folder.glob("*.wav")) - set(paths):
        ownership.remove(earlier)
    for path, stem in zip(paths, stems, strict=True):
        with ownership.writing(path) as scratch:
            save_audio(scratch, stem, sample_rate)
