"""No operator is one that PyTorch refuses on CUDA under ``trainer.deterministic=true``."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchphase import models
from torchphase.training import HeldOutLikelihood, SiSdr, TranscriptionLoss

# From torch.use_deterministic_algorithms in releases 2.6 to 2.14, and their alertNotDeterministic.
REFUSED = {
    *("_adaptive_avg_pool2d_backward", "_adaptive_avg_pool3d_backward", "avg_pool3d_backward"),
    *("adaptive_max_pool2d_backward", "max_unpool2d", "max_unpool3d", "histc", "kthvalue"),
    *("fractional_max_pool2d_backward", "fractional_max_pool3d_backward", "put", "put_"),
    *("upsample_linear1d_backward", "upsample_bilinear2d_backward", "upsample_bicubic2d_backward"),
    *("reflection_pad1d_backward", "reflection_pad2d_backward", "reflection_pad3d_backward"),
    *("nll_loss2d_forward", "_ctc_loss_backward", "grid_sampler_2d_backward"),
}


class Refused(TorchDispatchMode):
    """Weighted counts are refused too, but those of notes are always taken on the CPU."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        with_indices = name in ("median", "nanmedian") and len(args) > 1
        if (
            name in REFUSED
            or with_indices
            or (name.startswith("scatter_reduce") and "prod" in args[4:])
        ):
            self.found.add(name)
        return func(*args, **(kwargs or {}))


def test_the_watch_sees_them():
    values = torch.rand(4, requires_grad=True)
    with Refused() as watch:
        (values.take(torch.tensor([1])) + values.nanmedian(0)[0] + values.kthvalue(1)[0]).backward()
    assert {name.rstrip("_") for name in watch.found} == {"put", "nanmedian", "kthvalue"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ComplexBasis",
        "NMF",
        "HarmonicAR",
        "Periodic",
        "SMethod",
        "PhaseOffsets",
        "EmbeddingICA",
        "Yin",
    ],
)
def test_every_task_and_its_gradient(name, chorale):
    model, piece = getattr(models, name)(), chorale.excerpt(0, 8000)
    with Refused() as watch:
        if model.supports("separate"):
            audio = piece.audio.clone().requires_grad_("audio" not in model.refused_gradients)
            result = model.requires_grad_(True).separate(audio, 8000, piece.notes)
            result.describe()
            result.stems.square().sum().backward()
        with torch.no_grad():
            if model.supports("analyze"):
                model.analyze(piece.audio, 8000)
            if model.supports("transcribe"):
                model.transcribe(piece.audio, 8000)
    assert not watch.found


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective", [HeldOutLikelihood(), TranscriptionLoss(), SiSdr(notes="transcribed")]
)
def test_every_objective(objective, chorale):
    objective.trained(model := models.ComplexBasis()).requires_grad_(True)
    with Refused() as watch:
        objective(model, [chorale]).sum().backward()
    assert not watch.found
