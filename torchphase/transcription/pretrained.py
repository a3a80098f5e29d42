"""The transcriber that ships. docs/weights.md gives its data and their credits."""

from importlib.resources import files

import safetensors.torch

from torchphase.transcription.learned import LearnedTranscriber


class PretrainedTranscriber(LearnedTranscriber):
    """`LearnedTranscriber` as ``torchphase train experiment=transcriber`` left it.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.transcription import PretrainedTranscriber
        >>> isinstance(ComplexBasis().transcriber, PretrainedTranscriber)
        True
    """

    def __init__(self) -> None:
        super().__init__()
        data = (files(__package__) / "pretrained.safetensors").read_bytes()
        self.load_state_dict(safetensors.torch.load(data))
