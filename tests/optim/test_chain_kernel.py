import sys
from importlib import import_module

import pytest
import torch

from torchphase import ComplexBasis
from torchphase.optim.chain import BLOCK, ChainSolver

pytestmark = pytest.mark.slow

triton = pytest.importorskip("triton")
KERNELS = "torchphase.optim.chain_kernel"


@pytest.fixture(autouse=True)
def _imported_afresh():
    """Triton chooses between its interpreter and its compiler as the kernels are defined."""
    yield
    sys.modules.pop(KERNELS, None)


@pytest.fixture
def opt_in(monkeypatch):
    """Turns the kernels on: on a GPU if there is one, and else in the interpreter."""

    def turn_on():
        monkeypatch.setenv("TORCHPHASE_TRITON", "1")
        if not torch.cuda.is_available():
            monkeypatch.setenv("TRITON_INTERPRET", "1")
        return "cuda" if torch.cuda.is_available() else "cpu"

    return turn_on


@pytest.mark.parametrize(
    ("length", "dtype"), [(9, torch.float32), (BLOCK, torch.float64), (700, torch.complex128)]
)
def test_it_gives_the_solution_and_gradients_of_the_plain_solver(length, dtype, opt_in):
    weight = torch.rand(length, 3, 1, dtype=dtype.to_real()) + 0.01
    stiffness = 50 * torch.rand(length, 3, 1).to(weight)
    stiffness[::300] = 0
    given = weight, stiffness, torch.randn(length, 3, 4, dtype=dtype)

    def solved(device):
        inputs = [values.to(device).requires_grad_() for values in given]
        solution = ChainSolver(*inputs[:2])(inputs[2])
        gradients = torch.autograd.grad(solution.abs().square().sum(), inputs)
        return [values.cpu() for values in (solution, *gradients)]

    plain = solved("cpu")
    assert KERNELS not in sys.modules
    torch.testing.assert_close(solved(opt_in()), plain)
    assert KERNELS in sys.modules


def test_the_stems_stay_the_same(chorale, opt_in):
    clip, model = chorale.excerpt(0, 4000), ComplexBasis(iterations=2, partials=4)
    plain = model.separate(clip.audio.double(), 8000, clip.notes).stems
    fused = model.separate(clip.audio.double().to(opt_in()), 8000, clip.notes).stems
    assert KERNELS in sys.modules
    torch.testing.assert_close(fused.cpu(), plain)


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("name", ["eliminate", "substitute"])
def test_it_compiles_for_ampere_and_hopper(name, capability, monkeypatch, tmp_path):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(import_module(KERNELS), name)
    types = ["*fp32"] * 3 + ["i32"] * 2 + ["constexpr"] * 2
    signature = dict(zip(kernel.arg_names, types, strict=True))
    source = triton.compiler.ASTSource(kernel, signature, {"ROWS": BLOCK, "LANES": 64})
    target = triton.backends.compiler.GPUTarget("cuda", capability, 32)
    compiled = triton.compile(source, target)
    assert f".target sm_{capability}" in compiled.asm["ptx"]
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
