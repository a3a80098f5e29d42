import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchphase

MODULES = ["errors", "gradients", "memory", "progress", "text"]
LAYERS = [
    *("dsp", "optim", "losses", "score", "priors", "transcription", "models"),
    *("io", "data", "report", "inference", "evaluation", "training", "cli"),
]
FIRST_USER = {
    **dict.fromkeys(
        ["av", "mido", "openpyxl", "music21", "pathlib", "safetensors", "soundfile", "yaml"], "io"
    ),
    "lightning": "data",
    "torchaudio": "data",
    "matplotlib": "report",
    "hydra": "cli",
    "omegaconf": "cli",
}
PACKAGE = Path(torchphase.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for top, *rest in imports(path):
            if (path.name, top) == ("pretrained.py", "safetensors"):  # the weights that ship
                continue
            home = rest[0] if top == "torchphase" else FIRST_USER.get(top, "errors")
            allowed = [*MODULES, *LAYERS[: LAYERS.index(layer) + 1], "__version__"]
            assert home in allowed, f"{path} imports {'.'.join([top, *rest])}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from torchphase import *", {"lightning", "matplotlib", "hydra"}),
        ("from torchphase.cli import main; main(['--help'])", {"torch"}),
        ("from torchphase.cli import main; main(['separate', '--cfg', 'job'])", {"torch"}),
    ],
)
def test_heavy_libraries_wait_until_they_are_needed(code, absent):
    script = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1]
    assert "torchphase" in loaded.split()
    assert not absent & set(loaded.split())
