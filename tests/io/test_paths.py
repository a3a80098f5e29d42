from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchphase.errors import InputError
from torchphase.io.paths import file_names, find_recordings, notes_beside


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text('{"recipe": {}}' if name.endswith("run.json") else "")


def found(pattern):
    pairs = find_recordings(pattern, Path("out")).items()
    return {file.as_posix(): folder.relative_to("out").as_posix() for file, folder in pairs}


@pytest.mark.parametrize("name", ["C#4, (a=b) é.wav", "take [1].wav", "~take.wav", "a/b.unknown"])
def test_a_file_is_taken_as_named(name):
    make(name, "take 1.wav")
    assert found(name) == {name: Path(name).stem}


@pytest.mark.parametrize("pattern", [".", "*", "**", "**/*.*"])
def test_hidden_files_notes_and_results_are_passed_over(pattern):
    make("a.WAV", "a.csv", "._a.wav", ".git/b.wav", "cd/b.mp3", "out/a/run.json", "out/a/x.wav")
    assert found(pattern) == {"a.WAV": "a", "cd/b.mp3": "cd/b"}


def test_a_glob_under_a_folder_with_brackets():
    make("live [1]/a.wav", "live [1]/b.flac")
    assert found("live [1]/*.wav") == {"live [1]/a.wav": "a"}


def test_results_stay_inside_the_output():
    make("in/a/x.csv", "b.wav")
    assert found("in/*/../../b.wav") == {"in/a/../../b.wav": "a/_/_/b"}


def test_no_two_recordings_share_or_nest_their_results():
    make("a.wav", "a.flac", "a_wav.wav", "b.wav", "b/a.wav", "summary.csv.wav")
    assert found(".") == {
        "a.flac": "a_flac",
        "a.wav": "a_wav_2",
        "a_wav.wav": "a_wav",
        "b.wav": "b_wav",
        "b/a.wav": "b/a",
        "summary.csv.wav": "summary.csv_wav",
    }


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("a.wav", "no such file"),
        ("[x]/a.wav", "no such file"),
        pytest.param("a" * 300, "no such file", id="long"),
        ("[x]", "no recordings"),
        ("**.wav", "no recordings"),
    ],
)
def test_nothing_found(pattern, message):
    make("[x]/a.csv")
    with pytest.raises(InputError, match=message):
        found(pattern)


def test_a_table_beside_a_recording_comes_before_midi():
    assert notes_beside(Path("op.1.wav")) is None
    make("op.1.MID", "op.csv")
    assert notes_beside(Path("op.1.wav")).samefile("op.1.MID")
    make("op.1.csv")
    assert notes_beside(Path("op.1.wav")) == Path("op.1.csv")


def test_awkward_parts_get_harmless_names():
    parts = ["../x", "residual", "<b>", "_b_", "NUL", "", "Viola", "viola"]
    expected = ["_x", "residual_2", "_b__2", "_b_", "_NUL", "_", "Viola", "viola_2"]
    assert file_names(parts, ["residual"]) == expected


@pytest.mark.slow
@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text("aA./\\ _2\0") | st.text().map(lambda text: 40 * text), max_size=6))
def test_any_names_are_distinct_and_plain(texts):
    names = file_names(texts)
    assert len({name.casefold() for name in names}) == len(texts)
    for name in names:
        assert 0 < len(name.encode()) < 200
        assert name[0] != "."
        assert not set(name) & set("/\\\0")


def test_stems_of_an_earlier_output_are_recordings_only_if_nothing_else_is_asked_for():
    make(
        "a.wav",
        "old/a/run.json",
        "old/a/x.wav",
        "old/a/minus/x.wav",
        "out/a/run.json",
        "out/a/x.wav",
    )
    assert list(found(".")) == list(found("**/*.wav")) == ["a.wav"]
    assert list(found("*/*/x.wav")) == ["old/a/x.wav"]
    assert list(found("old")) == ["old/a/minus/x.wav", "old/a/x.wav"]
