"""The pages in a real browser."""

import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect, sync_playwright

from torchphase import load_notes
from torchphase.data import Synthetic

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
PIECE = Synthetic(1, 8, 8000)[0]
LISTEN = """() => {
  window.grains = [];
  const start = AudioBufferSourceNode.prototype.start;
  AudioBufferSourceNode.prototype.start = function (when) {
    grains.push([Math.round(when * this.buffer.sampleRate), [...this.buffer.getChannelData(0)]]);
    start.call(this, when);
  };
}"""
PICTURE = "document.getElementById('view').toDataURL()"

pytestmark = [pytest.mark.slow, pytest.mark.skipif(BROWSER is None, reason="needs Chromium")]


def is_fault(line):
    return line.type == "error" and "ERR_FILE_NOT_FOUND" not in line.text


@pytest.fixture
def visit():
    """Opens a file. Any error in the console, or request to the network, fails the test."""
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)

        def open_page(path, **options):
            page = browser.new_page(**options)
            page.on("pageerror", faults.append)
            page.on("console", lambda line: is_fault(line) and faults.append(line.text))
            page.on(
                "request", lambda asked: asked.url.startswith("http") and faults.append(asked.url)
            )
            page.goto(Path(path).absolute().as_uri())
            if path.endswith("report.html"):
                page.wait_for_selector("body[data-ready]")
            return page

        yield open_page
        browser.close()
    assert not faults


def until_time(page, condition):
    seconds = "+document.getElementById('time').textContent.split(':')[1]"
    page.wait_for_function(f"(time => {condition})({seconds})")


def heard(page, grains=12):
    """What the page next hands to the sound card without a break, added up as that does."""
    page.evaluate("grains = []")
    page.wait_for_function(
        f"grains.length >= {grains} && new Set(grains.slice(-{grains})"
        ".map(([when, samples], i) => when - i * samples.length / 2)).size === 1"
        f" && (window.kept = grains.slice(-{grains}))"
    )
    halves = np.array([samples for _, samples in page.evaluate("kept")]).reshape(grains, 2, -1)
    return (halves[1:, 0] + halves[:-1, 1]).ravel()


def distance(excerpt, **gains):
    """From the nearest span of that mix of the stems on disk, as a share of its largest sample."""
    mix = sum(gain * soundfile.read(f"outputs/take/{n}.wav")[0] for n, gain in gains.items())
    spans = np.lib.stride_tricks.sliding_window_view(mix, len(excerpt))
    first = max(np.abs(excerpt).argmax() - 63, 0)  # silence would match in many places
    loudest = slice(first, first + 64)
    nearest = np.abs(spans[:, loudest] - excerpt[loudest]).max(1).argmin()
    return np.abs(spans[nearest] - excerpt).max() / np.abs(excerpt).max()


def test_the_mixer_is_accurate_to_the_sample(take, cli, visit):
    cli("separate", take(piece=PIECE))
    page = visit("outputs/take/report.html")
    names = page.locator(".name").all_text_contents()
    assert names == ["soprano", "alto", "tenor", "bass", "residual"]
    page.evaluate(LISTEN)
    box = page.locator("#view").bounding_box()
    page.mouse.move(box["x"] + 32 + (box["width"] - 40) * 0.1, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 32 + (box["width"] - 40) * 0.8, box["y"] + 20, steps=3)
    page.mouse.up()
    page.keyboard.press("Space")

    def plays(**gains):  # a span across the end of the loop is in no file
        return any(distance(heard(page), **gains) < 2e-3 for _ in range(3))

    assert plays(**dict.fromkeys(names, 1))
    before = page.evaluate(PICTURE)
    page.get_by_label("Solo alto").click()
    assert plays(alto=1)
    assert page.evaluate(PICTURE) != before
    page.get_by_label("Solo alto").click()
    page.get_by_label("Mute alto").click()
    page.get_by_label("Level of bass").fill("0.5")
    duration = PIECE.audio.shape[1] / 8000
    until_time(page, f"time > {0.6 * duration}")
    until_time(page, f"time < {0.4 * duration}")
    assert plays(soprano=1, tenor=1, bass=0.5, residual=1)
    page.click("#mixture")
    assert plays(**dict.fromkeys(names, 1))


def test_the_mixer_plays_across_segments(take, cli, visit, monkeypatch):
    monkeypatch.setattr("torchphase.report.segments.LONGEST", 0.4)
    cli("separate", take(piece=PIECE), "model=nmf")
    page = visit("outputs/take/report.html")
    page.evaluate(LISTEN)
    page.get_by_label("Solo alto").click()
    page.evaluate("document.getElementById('play').click(); 0")
    assert distance(heard(page, grains=16), alto=1) < 2e-3


def test_the_mixer_plays_on_where_a_stem_is_silent(take, cli, visit, monkeypatch):
    monkeypatch.setattr("torchphase.report.segments.LONGEST", 0.4)
    part, onset = PIECE.notes.part, PIECE.notes.onset
    in_turns = PIECE.notes[(part > 1) | ((part == 0) & (onset > 4)) | ((part == 1) & (onset < 0.5))]
    stems = PIECE.stems.clone()
    stems[0, :, : 4 * 8000] = 0
    stems[1, :, 8000:] = 0
    cli("separate", take(piece=replace(PIECE, audio=stems.sum(0), notes=in_turns)), "correct=false")
    assert "null" in Path("outputs/take/report_audio/0.js").read_text()
    page = visit("outputs/take/report.html")
    page.evaluate(LISTEN)
    page.evaluate("document.getElementById('play').click(); 0")
    names = page.locator(".name").all_text_contents()
    assert distance(heard(page, grains=16), **dict.fromkeys(names, 1)) < 2e-3


def test_another_speed_keeps_the_pitch(take, cli, visit):
    soundfile.write("take.wav", 0.3 * np.sin(2 * np.pi * 440 * np.arange(32000) / 8000), 8000)
    Path("take.csv").write_text("onset,offset,pitch,part\n0,4,69,flute\n")
    cli("separate", "take.wav")
    page = visit("outputs/take/report.html")
    page.evaluate(LISTEN)
    page.select_option("#speed", "0.5")
    page.click("#play")
    assert np.abs(np.fft.rfft(heard(page), 8000)).argmax() == pytest.approx(440, abs=1)
    page.evaluate("document.getElementById('play').click(); 0")
    page.keyboard.press("Home")
    page.evaluate("grains = []; document.getElementById('play').click(); 0")
    until_time(page, "time >= 1")
    assert page.evaluate("grains.length * grains[0][1].length / 2") > 1.8 * 8000


def test_a_page_alone_plays_the_recording_and_says_why(take, cli, visit):
    names = ("</script><b>", "alto", "tenor", "bass")
    take(piece=replace(PIECE, notes=replace(PIECE.notes.shifted(0.5), parts=names)))
    cli("separate", "input=take.wav")
    page = visit(shutil.copy("outputs/take/report.html", "report.html"))
    expect(page.locator("#messages")).to_contain_text("s late")
    assert names[0] in page.locator(".name").all_text_contents()
    assert not page.locator("b").count()
    expect(page.locator("#alone")).to_be_visible()
    expect(page.get_by_label("Solo alto")).to_be_disabled()
    page.click("#play")
    page.wait_for_function("document.getElementById('recording').currentTime > 0.3")
    page.keyboard.press("n")
    expect(page.locator("#note")).to_contain_text("cents")
    page.keyboard.press("+")
    expect(page.locator("#pan")).to_be_enabled()


def saved(page):
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(download.value.suggested_filename)
    return [tuple(row) for row in load_notes(download.value.suggested_filename)]


@pytest.fixture
def duet(take, cli, visit):
    """A page that is correcting two notes, the higher of which is 31 cents flat."""
    time = np.arange(32000) / 8000
    tones = [np.sin(2 * np.pi * hertz * time) for hertz in (440 * 2 ** (-0.31 / 12), 261.63)]
    soundfile.write("take.wav", 0.3 * (tones[0] * (time < 2) + tones[1] * (time > 2)), 8000)
    Path("take.csv").write_text("onset,offset,pitch,part\n0,2,68.69,=high\n2,4,60,low\n")
    cli("separate", "take.wav", "--no-correct")
    page = visit("outputs/take/report.html")
    page.keyboard.press("e")
    return page


def test_notes_are_corrected_by_keys_and_separated_again(duet, cli):
    duet.keyboard.press("n")
    expect(duet.locator("#note")).to_contain_text("A4, =high")
    expect(duet.locator("#note")).to_contain_text("−31 cents at A = 440 Hz")
    for key in [
        "s",
        "Escape",
        "n",
        "p",
        "ArrowUp",
        "2",
        "Delete",
        "Control+z",
        "Control+z",
        "Control+y",
    ]:
        duet.keyboard.press(key)
    rows = saved(duet)
    assert rows == [(0, 1, 68.69, "=high"), (1, 2, 69.69, "low"), (2, 4, 60, "low")]
    cli(*shlex.split(duet.locator("#command").text_content())[1:])
    assert len(load_notes("outputs/take/notes.mid")) == 3


def test_notes_are_corrected_by_pointer(duet):
    box = duet.locator("#view").bounding_box()

    def at(time, pitch):  # the view reaches from 5 semitones below the notes to 15 above
        x = box["x"] + 32 + (box["width"] - 40) * time / 4
        return x, box["y"] + (box["height"] - 20) * (83.69 - pitch) / 28.69 + 3

    def drag(start, end):
        duet.mouse.move(*at(*start))
        duet.mouse.down()
        duet.mouse.move(*at(*end), steps=4)
        duet.mouse.up()

    drag((1, 69), (1.5, 71))
    drag((3.99, 60), (3.49, 60))
    duet.mouse.dblclick(*at(1, 78))
    drag((0.2, 80), (1.2, 70))
    expect(duet.locator("#note")).to_have_text("2 notes")
    duet.select_option("#part", label="2. low")
    rows = saved(duet)
    expected = [(0.5, 2.5, 70.69), (1, 1.5, 78), (2, 3.5, 60)]
    assert np.allclose([row[:3] for row in rows], expected, atol=0.02)
    assert {row[3] for row in rows} == {"low"}


def test_a_key_steps_through_the_doubtful_notes(take, cli, visit):
    confidence = np.where(np.isin(np.arange(len(PIECE.notes)), (5, 20)), 0.2, 1.0)
    notes = replace(PIECE.notes, confidence=PIECE.notes.onset.new_tensor(confidence))
    cli("separate", take(piece=replace(PIECE, notes=notes)))
    page = visit("outputs/take/report.html")
    page.click("#correct")
    expect(page.locator("#doubtful")).to_have_text("Next doubtful (2)")
    for index in (5, 20):
        page.keyboard.press("d")
        expect(page.locator("#note")).to_contain_text(f"{notes.onset[index]:.2f} to")
    page.keyboard.press("Enter")
    expect(page.locator("#doubtful")).to_have_text("Next doubtful (1)")
    page.click("#doubtful")
    page.click("#accept")
    expect(page.locator("#doubtful")).to_have_text("Next doubtful (0)")


@pytest.fixture
def phone(take, cli, visit):
    """A page of four notes of one pitch, 40 cents flat but for the last, on a touch screen."""
    pitches = np.array([68.6, 68.6, 68.6, 68.9])
    hertz = np.repeat(440 * 2 ** ((pitches - 69) / 12), 8000)
    soundfile.write("take.wav", 0.3 * np.sin(2 * np.pi * hertz.cumsum() / 8000), 8000)
    rows = "".join(f"{time},{time + 1},{pitch},flute\n" for time, pitch in enumerate(pitches))
    Path("take.csv").write_text(f"onset,offset,pitch,part\n{rows}")
    cli("separate", "take.wav", "--no-correct")
    return visit("outputs/take/report.html", viewport={"width": 360, "height": 400}, has_touch=True)


def test_a_finger_selects_a_note_and_an_added_one_has_the_tuning_of_the_others(phone):
    phone.tap("#correct")
    height = phone.locator("#view").bounding_box()["height"] - 26
    phone.tap("#view", position={"x": 60, "y": 6 + height * (83.9 - 69) / 20.3 + 13})
    expect(phone.locator("#note")).to_contain_text("A4, flute")
    phone.tap("#add")
    phone.tap("#up")
    assert [row[2] for row in saved(phone)] == [68.6, 69.6, 68.6, 68.6, 68.9]


def test_intonation_fits_a_phone_and_a_slight_drift_looks_slight(phone):
    place = phone.locator(".places button")
    expect(place).to_contain_text("at 3.0 s")
    assert place.evaluate("button => button.getBoundingClientRect().right") <= 360
    phone.evaluate("labels = []; CanvasRenderingContext2D.prototype.fillText = t => labels.push(t)")
    phone.select_option("#tunings select", index=0)
    phone.wait_for_function("labels.includes('-20') && labels.includes('20')")


@pytest.mark.parametrize(
    "words",
    [
        "transcribe",
        "analyze model=yin",
        "analyze model=harmonic_ar",
        "separate model=s_method",
        "analyze model=s_method",
    ],
)
def test_every_report_plays_on_a_narrow_dark_screen(take, cli, visit, words):
    cli(*words.split(), f"input={take()}")
    page = visit(
        "outputs/take/report.html", viewport={"width": 360, "height": 700}, color_scheme="dark"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert 0 < page.locator("#panels canvas").count() <= 6
    if words == "analyze model=s_method":
        page.select_option("#panels select", index=2)
        expect(page.locator("#panels h2").last).to_contain_text("Component 3")
    if words == "transcribe":
        page.evaluate("window.tones = 0; OscillatorNode.prototype.start = () => tones++; 0")
        page.evaluate("OscillatorNode.prototype.stop = () => {}; 0")
        page.click("#synth")
    page.click("#play")
    until_time(page, "time > 0.6")
    assert words != "transcribe" or page.evaluate("tones") >= 3


def test_the_index_sorts_and_links(take, cli, visit):
    take("in/b #1.wav"), take("in/a.wav")
    Path("in/<i>.wav").touch()
    cli("separate", "input=in", "model=nmf", status=1)
    page = visit("outputs/index.html")
    page.get_by_role("button", name="outcome").click()
    assert page.locator("td:first-child").all_text_contents() == [
        "in/a.wav",
        "in/b #1.wav",
        "in/<i>.wav",
    ]
    page.get_by_role("link", name="in/b #1.wav").click()
    page.wait_for_selector("body[data-ready]")
    cli(
        "evaluate",
        "data=synthetic",
        "data.pieces=1",
        "data.chords=2",
        "data.sample_rate=8000",
        "model=nmf",
    )
    expect(visit("outputs/metrics.html").locator("table")).to_contain_text("soprano")
