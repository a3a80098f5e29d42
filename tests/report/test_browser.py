"""The pages in a real browser."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from torchphase.data import Synthetic

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
PIECE = Synthetic(1, 8, 8000)[0]
TIMES = "[...document.querySelectorAll('audio')].map(audio => audio.currentTime)"
VOLUMES = "[...document.querySelectorAll('audio')].map(audio => audio.volume)"
PICTURE = "document.getElementById('view').toDataURL()"

pytestmark = pytest.mark.skipif(BROWSER is None, reason="needs Chromium")


@pytest.fixture
def visit():
    """Opens a file. Any error in the console, or request to the network, fails the test."""
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)

        def open_page(path, **options):
            page = browser.new_page(**options)
            page.on("pageerror", faults.append)
            page.on("console", lambda line: line.type == "error" and faults.append(line.text))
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
    page.wait_for_function(f"{TIMES}.every(time => {condition})")


def test_the_mixer(take, cli, visit):
    names = ("</script><b>", "alto", "tenor", "bass")
    take(piece=replace(PIECE, notes=replace(PIECE.notes.shifted(0.5), parts=names)))
    cli("separate", "input=take.wav")
    page, duration = visit("outputs/take/report.html"), PIECE.audio.shape[1] / 8000
    expect(page.locator("#messages")).to_contain_text("s late")
    assert names[0] in page.locator(".name").all_text_contents()
    assert not page.locator("b").count()

    page.keyboard.press("Space")
    until_time(page, "time > 0.5")
    times = page.evaluate(TIMES)
    assert len(times) == 6
    assert max(times) - min(times) < 0.2
    page.keyboard.press("Space")
    expect(page.locator("#play")).to_have_text("Play")

    before, alto = page.evaluate(PICTURE), page.locator(".name").all_text_contents().index("alto")
    page.get_by_label("Solo alto").click()
    assert page.evaluate(VOLUMES) == [index == alto for index in range(6)]
    assert page.evaluate(PICTURE) != before
    page.get_by_label("Solo alto").click()
    page.get_by_label("Mute alto").click()
    page.get_by_label("Level of residual").fill("0.5")
    assert page.evaluate(VOLUMES) == [*(index != alto for index in range(4)), 0.5, 0]
    page.click("#mixture")
    assert page.evaluate(VOLUMES) == [0, 0, 0, 0, 0, 1]

    box = page.locator("#view").bounding_box()
    page.mouse.click(box["x"] + 32 + (box["width"] - 40) / 2, box["y"] + 20)
    assert page.evaluate(TIMES)[-1] == pytest.approx(duration / 2, abs=0.05)
    page.mouse.down()
    page.mouse.move(box["x"] + 32 + (box["width"] - 40) * 0.6, box["y"] + 20, steps=3)
    page.mouse.up()
    page.click("#play")
    until_time(page, f"time > {0.56 * duration}")
    until_time(page, f"time < {0.55 * duration}")

    page.keyboard.press("n")
    expect(page.locator("#note")).to_contain_text("cents")
    page.keyboard.press("+")
    expect(page.locator("#pan")).to_be_enabled()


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
        page.select_option("select", index=2)
        expect(page.locator("#panels h2").last).to_contain_text("Component 3")
    if words == "transcribe":
        page.evaluate("window.tones = 0; OscillatorNode.prototype.start = () => tones++; 0")
        page.evaluate("OscillatorNode.prototype.stop = () => {}; 0")
        page.click("#synth")
    page.click("#play")
    page.wait_for_function("document.getElementById('recording').currentTime > 0.6")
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
