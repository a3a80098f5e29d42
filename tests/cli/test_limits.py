"""Real limits on memory and on files, absurd input, and the traps of GPU machines."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

from tests.support import finish, start
from torchphase import ComplexBasis, InputError, load_model
from torchphase.data import Synthetic
from torchphase.inference.trainer import running
from torchphase.io import save_weights
from torchphase.memory import is_out_of_memory

LIMITED = """
import re, resource, signal, sys
from torchphase.cli.entry import main, run
from torchphase.memory import tune_allocator
tune_allocator()  # as the command does before it starts a thread
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
main(["separate", "input=take.wav", "output=warm", "report=false"])
used = 1024 * int(re.search(r"VmData:\\s+(\\d+)", open("/proc/self/status").read())[1])
kind, room = getattr(resource, sys.argv[1]), int(sys.argv[2])
resource.setrlimit(kind, (room + used * (kind == resource.RLIMIT_DATA),) * 2)
del sys.argv[1:3]
sys.exit(run())
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")


def limited(kind, room, *words):
    command = [sys.executable, "-c", LIMITED, kind, str(room), *words]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    return done


@pytest.mark.slow
@on_linux
def test_files_that_each_fit_the_memory_are_done_though_their_pass_does_not(take):
    take()
    for number, piece in enumerate(Synthetic(8, 16, 16000)):
        take(f"in/{number}.wav", piece)
    done = limited("RLIMIT_DATA", 100 << 20, "separate", "input=in", "report=false")
    assert "8 done" in done.stdout, done.stderr


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize(
    ("room", "words", "name"),
    [(50_000, [], "outputs/take/bass.wav"), (100_000, [], "outputs/take/report_audio/0.js")],
)
def test_a_full_disk_names_the_file(take, room, words, name):
    take()
    done = limited("RLIMIT_FSIZE", room, "separate", "input=take.wav", *words)
    assert done.returncode == 1
    assert f"{name}: cannot be written" in done.stderr
    assert not Path("outputs").exists()


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("could not create a primitive", True),
        ("CUDA error: out of memory", True),
        ("cuFFT error: CUFFT_ALLOC_FAILED", True),
        ("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`", True),
        ("CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`", True),
        ("could not execute a primitive", True),
        ("could not create a primitive descriptor for a convolution", False),
        ("CUDA error: an illegal memory access was encountered", False),
    ],
)
def test_each_librarys_words_for_no_memory(message, expected):
    assert is_out_of_memory(RuntimeError(message)) == expected


NOTE = "<note><pitch><step>C</step><octave>4</octave></pitch><duration>1</duration></note>"
REPEAT = '<barline><repeat direction="backward" times="99999"/></barline>'
INNER = '<barline location="middle"><repeat direction="backward"/></barline>'


def part(content, parts=1):
    return (
        f"<score-partwise>{f'<part><measure>{content}</measure></part>' * parts}</score-partwise>"
    )


ABSURD = {
    "repeats": lambda: (
        f"<score-partwise><part><measure>{NOTE * 10}{REPEAT}</measure></part></score-partwise>"
    ),
    "empty bars": lambda: (
        f"<score-partwise><part><measure>{NOTE}</measure>{'<measure/>' * 60_000}</part>"
        "</score-partwise>"
    ),
    "elements": lambda: f"<score-partwise>{'<a/>' * 2_000_000}</score-partwise>",
    "nested": lambda: "<score-partwise>" + "<a>" * 2_000_000,
    "elements in a bar": lambda: part(NOTE + "<direction/>" * 1_400_000),
    "empty bars in many parts": lambda: part(NOTE + "</measure><measure>" * 11_000, 128),
    "a note of years": lambda: part(NOTE.replace(">1<", ">1000000000<")),
    "a tempo near zero": lambda: part('<sound tempo="0.000001"/>' + NOTE),
    "repeated pedals": lambda: part(
        NOTE + '<sound damper-pedal="yes"/>' * 5000 + REPEAT.replace("99999", "40000")
    ),
    "endings": lambda: part(NOTE + '<barline><ending number="1-999" type="start"/></barline>'),
    "repeats within a bar": lambda: part((NOTE + INNER) * 51_000),
    "octave signs": lambda: (
        "<mei><music><score><measure><staff><layer>"
        + '<note pname="c"/>' * 5000
        + "</layer></staff>"
        + '<octave staff="1"/>' * 5000
        + "</measure></score></music></mei>"
    ),
    "tuplets": lambda: "**kern\n" + "".join(f"{n}c\n" for n in range(100_000, 150_000)),
    "columns": lambda: "onset,offset,pitch" + ",a" * 5_000_000 + "\n0,1,60\n",
    "rows": lambda: "onset,offset,pitch\n" + "0,1,60\n" * 70_000,
    "kern": lambda: "**kern\n" + "4c\n" * 200_000,
    "jams": lambda: '{"annotations": [' + "[]," * 2_000_000,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ABSURD)
def test_absurd_notes_meet_a_stated_limit(take, cli, name):
    with zipfile.ZipFile(take().with_name("notes.mxl"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("score.xml", ABSURD[name]())
    printed = cli("separate", "input=take.wav", "notes=notes.mxl", "model=nmf", status=2).err
    assert "notes.mxl: " in printed
    assert "the limit of" in printed


def test_a_midi_file_of_absurd_size_is_not_read(take, cli):
    take().with_name("notes.mid").write_bytes(b"MThd\0\0\0\6\0\0\0\1\0\x60" + bytes(5_000_000))
    assert (
        "the limit of"
        in cli("separate", "input=take.wav", "notes=notes.mid", "model=nmf", status=2).err
    )


def test_weights_cannot_ask_for_endless_iterations(tmp_path):
    save_weights(tmp_path / "w", ComplexBasis(iterations=10**9))
    with pytest.raises(InputError, match="w: asks for more than the limit of 10000 iterations"):
        load_model(tmp_path / "w")


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("\ufeff# @package _global_\r\nformat: flac \t\r\n", None),
        ("My settings\r\r# @package _global_\rformat: flac\xa0\r", None),
        ("---\n# My settings\n# @package _global_\nformat: flac\n", None),
        ("# @package _global_\nformat: flac\nchunk:\xa020\nworkers: 0\n", "row 3"),
        ("# @package _global_\nformat: flac\n\tchunk: 20\n", "row 3"),
        ("# @package _global_\nformat: flac\nformat: mp3\n", "row 3"),
        ("chunk = 20\n", "holds no settings"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_config_as_it_is_typed(take, cli, text, fault, encoding):
    Path("own/my").mkdir(parents=True)
    Path("own/my/mine.yaml").write_bytes(text.encode(encoding))
    words = ("separate", "--config-dir=own", "+my=mine", "--cfg", "job")
    printed = cli(*words, status=2 if fault else 0)
    assert f"mine.yaml: {fault}" in printed.err if fault else "\nformat: flac\n" in printed.out


SLURM = {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
SLURM |= {"SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "1"}


def test_a_slurm_job_of_one_task_starts_its_own_processes(monkeypatch):
    for name, value in SLURM.items():
        monkeypatch.setenv(name, value)
    settings = {"accelerator": "cpu", "devices": 2, "logger": False}
    with running(settings) as trainer:
        assert trainer.world_size == 2
        assert not trainer.strategy.cluster_environment.creates_processes_externally
    monkeypatch.setenv("SLURM_NTASKS", "3")
    with pytest.raises(InputError, match="SLURM runs 3 tasks"), running(settings):
        pass


@pytest.mark.slow
def test_a_left_over_checkpoint_of_slurms_is_not_resumed(take):
    for folder in (".", "out", "out/lightning"):
        Path(folder).mkdir(exist_ok=True)
        torch.save({}, Path(folder, "hpc_ckpt_1.ckpt"))
    finish(start("train", "experiment=quick", "output=out", "overwrite=true", **SLURM))
    assert Path("out/dictionary.safetensors").exists()
