"""MkDocs hooks for the pages that are generated: the front page, the gallery and the reference.

The Markdown files link to scripts and configs, as a reader of the repository wants. In the site
those links lead to pages.
"""

import ast
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
EXAMPLE_LINK = re.compile(r"^- \[(.+)\]\((\w+)\.py\)$", re.M)
MODULE_ROW = re.compile(r"^\| `(torchphase[\w.]*)` \|(.*)$", re.M)
RETURNED = (
    "torchphase.transcription.hearing.Heard",
    "torchphase.models.nmf.NMFFit",
    "torchphase.models.phase_offsets.fit.PhaseOffsetFit",
    "torchphase.models.harmonic_ar.fit.HarmonicFit",
    "torchphase.models.embedding_ica.EmbeddingFit",
    "torchphase.models.periodic.fit.PeriodicFit",
    "torchphase.models.s_method.fit.Decomposition",
    "torchphase.dsp.pitch.PitchTrack",
    "torchphase.dsp.ica.IndependentComponents",
    "torchphase.score.alignment.aligner.Alignment",
)
"""Classes that public calls return, and that nobody need import."""


def examples() -> list[str]:
    return [name for _, name in EXAMPLE_LINK.findall(_text(DOCS / "examples" / "README.md"))]


def modules() -> list[str]:
    return [name for name, _ in MODULE_ROW.findall(_text(DOCS / "api.md"))]


def on_config(config: MkDocsConfig) -> None:
    sections = {k: v for entry in config.nav if isinstance(entry, dict) for k, v in entry.items()}
    sections["Examples"][1:] = [f"examples/{name}.md" for name in examples()]
    sections["API reference"][1:] = [f"api/{name}.md" for name in (*modules(), "returned")]


def on_files(files: Files, config: MkDocsConfig) -> None:
    def add(name: str, content: str | bytes) -> None:
        files.append(File.generated(config, name, content=content))

    add("index.md", _text(ROOT / "README.md").replace("](docs/", "]("))
    add("site.css", ".md-grid { max-width: 76rem } td:first-child code { white-space: nowrap }")
    for path in (ROOT / "configs").rglob("*.yaml"):
        add(f"{path.relative_to(ROOT).as_posix()}.txt", _text(path))
    scripts = [DOCS / "examples" / f"{name}.py" for name in examples()]
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        for script, figure in zip(scripts, pool.map(_figure, scripts), strict=True):
            add(f"examples/{script.stem}.png", figure)
            add(f"examples/{script.stem}.md", _example_page(script))
    for name in modules():
        add(f"api/{name}.md", _module_page(name))
    listed = "\n\n".join(f"::: {name}" for name in RETURNED)
    add("api/returned.md", f"# Fits and other results\n\n{listed}")


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def linked(row: re.Match[str]) -> str:
        names = re.sub(r"`(\w+)`", lambda n: f"[{n[0]}][{_home(row[1], n[1])}]", row[2])
        return f"| [`{row[1]}`](api/{row[1]}.md) |{names}"

    markdown = MODULE_ROW.sub(linked, markdown)
    markdown = EXAMPLE_LINK.sub(r"[**\1**<br>![](\2.png)](\2.md)\n", markdown)
    markdown = re.sub(r"\]\(\.\./(\S*configs/\S+\.yaml)\)", r"](\1.txt)", markdown)
    return re.sub(r"\]\((\S*examples/\w+)\.py\)", r"](\1.md)", markdown)


def _figure(script: Path) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        one_core = os.environ | {"OMP_NUM_THREADS": "1"}
        done = subprocess.run(
            [sys.executable, script], cwd=folder, env=one_core, capture_output=True, text=True
        )
        if done.returncode:
            raise PluginError(f"{script} failed:\n{done.stderr}")
        return Path(folder, f"{script.stem}.png").read_bytes()


def _example_page(script: Path) -> str:
    tree = ast.parse(source := _text(script))
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    return (
        f"# {ast.get_docstring(tree)}\n\n![The example's figure]({script.stem}.png)\n\n"
        f"```python\n{code}\n```\n\n[Download {script.name}]({script.name})\n"
    )


def _module_page(name: str) -> str:
    module = import_module(name)
    entries = [
        f"::: {home}" if home == f"{name}.{member}" else f"- [`{member}`][{home}]"
        for member in sorted(module.__all__, key=str.casefold)
        if (home := _home(name, member))
    ]
    return "\n\n".join([f"# {name}", module.__doc__ or "", *sorted(entries, key=lambda e: e[0])])


def _home(module: str, name: str) -> str:
    """A name that the top level repeats is documented once, in its own module."""
    if module == "torchphase":
        target = getattr(import_module(module), name)
        own = (m for m in modules()[1:] if getattr(import_module(m), name, None) is target)
        module = next(own, module)
    return f"{module}.{name}"


def _text(path: Path) -> str:
    return path.read_text("utf-8")
