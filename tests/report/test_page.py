import io
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from lava_jax.errors import LavaWarning
from lava_jax.media import Clip, open_media, read_clip, write_clip
from lava_jax.records.format import Blob
from lava_jax.records.original import write_record
from lava_jax.report import preview
from lava_jax.report.batch import Entry
from lava_jax.report.model import Part, Provenance, Segment
from lava_jax.report.page import write_index, write_page
from lava_jax.scores.facts import TrackFacts

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PAINTED = """() => { const c = overlay, [w, h] = [c.width >> 1, c.height >> 1];
    const any = (x, y) => c.getContext("2d").getImageData(x + 9, y + 9, w - 18, h - 18).data.some(Boolean);
    return [any(0, 0), any(w, 0), any(0, h), any(w, h)]; }"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def show(browser, tmp_path):
    """Open a report's page. Any error in the page, or request for another resource, fails the test."""
    page, faults, path = browser.new_page(offline=True), [], tmp_path / "page.html"
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or faults.append(r.url))

    def show(report, media=None):
        write_page(report, path, media=media)
        page.goto(path.as_uri())
        return page

    yield show
    page.close()
    assert faults == []


def position(page):
    for _ in range(200):
        if page.evaluate("player.readyState >= 2 && !player.seeking"):
            return page.evaluate("player.currentTime")
        page.wait_for_timeout(50)
    pytest.fail("the preview never loaded")


def test_it_opens_on_the_forgery_and_seeks_on_a_click(show, forged, video):
    page = show(forged, video)
    assert page.inner_text(".verdict") == "✕ Tampered"
    assert page.inner_text("h1").startswith("The picture was changed from 0:01 to 0:02, and the sound was")
    assert page.locator("tbody td:nth-child(2)").all_inner_texts() == [
        "Picture changed at the top left",
        "Sound changed",
    ]
    assert position(page) == pytest.approx(1.5, abs=0.01)
    assert page.evaluate(PAINTED) == [True, False, False, False]
    width = page.locator("#timeline").bounding_box()["width"]
    page.click("#timeline", position={"x": 0.8 * width, "y": 20})
    assert position(page) == pytest.approx(3.2, abs=0.02)
    assert page.evaluate(PAINTED) == [False] * 4
    assert "sound changed" in page.inner_text("#caption")


def test_it_works_from_the_keyboard(show, forged, video):
    page = show(forged, video)
    page.focus("#show-map")
    page.keyboard.press("Space")
    assert page.evaluate(PAINTED) == [False] * 4
    for key in ["Tab", "Home", "PageUp", "ArrowRight"]:
        page.keyboard.press(key)
    assert position(page) == pytest.approx(0.5, abs=0.01)
    page.keyboard.press("Space")
    expect(page.get_by_role("slider", name="Timeline")).to_have_attribute(
        "aria-valuenow", "4.00", timeout=30_000
    )
    for key in ["Tab", "Tab", "Enter"]:
        page.keyboard.press(key)
    assert position(page) == pytest.approx(3.0, abs=0.01)


def test_names_stay_text_and_fit_a_narrow_screen(show, forged, video):
    name = "</script></title><img src=x onerror=alert(1)>{{ 7 * 7 }}" + "w" * 200
    record = Provenance("a.lava", "0", 4.0, title=name, publisher=name, signer_name=name + "\u202e")
    page = show(replace(forged, file=name + "\udcff", notes=(name,), record=record, signer="12"), video)
    page.set_viewport_size({"width": 320, "height": 640})
    assert (page.inner_text("bdi"), page.inner_text("li")) == (name + r"\udcff", name)
    assert page.locator(".claims bdi").all_inner_texts() == [f"“{name}”"] * 2 + [f"“{name}\\u202e”, key 12"]
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_sound_alone_plays(show, judge, tmp_path):
    tone = np.sin(np.arange(16_000, dtype=np.float32))
    write_clip(Clip(np.zeros((0, 2, 2, 3), np.uint8), tone, 25, 8000), tmp_path / "a.wav")
    page = show(judge("?" * 20, "." * 10 + "x" * 10, lost=(1, 0)), tmp_path / "a.wav")
    assert position(page) == pytest.approx(1.5, abs=0.01)
    assert page.locator("audio").count() == 1


def test_a_page_outlives_its_preview(show, judge, tmp_path):
    with pytest.warns(LavaWarning, match="no preview"):
        page = show(judge("????", "????", lost=(1, 1)), tmp_path / "gone.mp4")
    assert "no claim of forgery" in page.inner_text("header")


def test_a_long_file_keeps_its_clock_with_stills(show, judge, video, tmp_path, monkeypatch):
    for name, value in {"FULL_SECONDS": 1.0, "STILLS": 4, "_CONTEXT": 0.0}.items():
        monkeypatch.setattr(preview, name, value)
    report = judge("." * 20 + "xxxxx" + "." * 15, "." * 40)
    (tmp_path / "p.mp4").write_bytes(preview.make_preview(open_media(video), report).mp4)
    frames = list(open_media(tmp_path / "p.mp4").pictures[0])
    assert [f.time for f in frames] == pytest.approx([0, 1, 2, 2.1, 2.2, 2.3, 2.4, 3.4, 3.9], abs=0.11)
    assert [f.rgb().mean() for f in frames] == pytest.approx([50 * f.time for f in frames], abs=3)
    sound = np.abs(read_clip(tmp_path / "p.mp4", fps=10).sound)
    assert sound[:30_000].max() < 0.01 < sound[33_000:39_000].mean()
    page = show(report, video)
    page.press("#timeline", "End")
    assert position(page) == pytest.approx(4, abs=0.11)


def test_ten_hours_make_a_small_page_that_shows_one_forged_frame(judge, tmp_path):
    report = judge("." * 20_000 + "x" + "." * 15_999, "." * 36_000, fps=1)
    write_page(report, tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text()
    assert len(text) < 30_000
    assert text.count("V100H555V0H556V100H1000") == 2
    assert preview.full_spans(report) == [(19_998, 20_003)]
    busy = judge(("." * 30 + "x" * 30) * 600, "." * 36_000, fps=1)
    assert 60 < sum(end - start for start, end in preview.full_spans(busy)) <= preview.FULL_SECONDS


def test_it_stripes_what_could_not_be_checked(show, judge, video):
    checked = np.ones((8, 16), bool)
    checked[4:, 8:] = False
    page = show(judge("." * 40, "." * 40, checked=checked, visual=TrackFacts(reach=0.05)), video)
    position(page)
    assert page.evaluate(PAINTED) == [False, False, False, True]
    assert "smaller than about a twentieth of the picture" in page.inner_text("main")


@pytest.fixture(scope="module")
def compared(judge, video, key, tmp_path_factory):
    """A copy of `video` without its first half second and its third second; and the report on it."""
    folder, clip = tmp_path_factory.mktemp("compared"), read_clip(video)
    write_record(open_media(video), 0xBEEF, key, record := folder / "a.lava")
    kept = np.r_[5:20, 30:40]
    write_clip(replace(clip, frames=clip.frames[kept], sound=clip.sound[:40_000]), folder / "cut.mp4")
    provenance = Provenance(str(record), Blob.of(record).sha256, 4.0, (0.5, 0.0))
    report = judge("." * 25, "." * 25, cuts=(1.5,))
    return replace(report, record=provenance, signer="1234-abcd", marked_times=kept / 10), folder / "cut.mp4"


def until(page, condition):
    for _ in range(400):
        if page.evaluate(condition):
            return
        page.wait_for_timeout(25)
    pytest.fail(f"never: {condition}")


GREYS = """() => [player, original].map((video) => {
    const pen = document.createElement("canvas").getContext("2d");
    pen.drawImage(video, 0, 0, 8, 8);
    return pen.getImageData(4, 4, 1, 1).data[1]; })"""
SETTLED = "[player, original].every((each) => each.readyState >= 2 && each.paused && !each.seeking)"


def test_the_original_keeps_in_step_across_a_trim_and_a_cut(show, compared):
    page = show(*compared)
    assert "1234-abcd" in page.inner_text("header") and "0.5 s from its start" in page.inner_text("dl")
    for time, marked in (0.35, 0.85), (1.95, 3.45):
        page.evaluate(f"seek({time})")
        until(page, f"{SETTLED} && Math.abs(original.currentTime - {marked}) < 0.01")
        assert page.evaluate(GREYS) == pytest.approx([50 * marked - 2.5] * 2, abs=3)
    page.evaluate("seek(0.5)")
    page.check("#hear-original")
    page.press("#timeline", "Space")
    until(page, "!original.paused && player.muted && !original.muted")
    until(page, "player.ended && original.paused && original.currentTime > 3.8")


def test_both_versions_of_a_change_can_be_heard_on_a_phone(show, compared):
    page = show(*compared)
    page.set_viewport_size({"width": 360, "height": 640})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert all(page.locator(video).bounding_box()["width"] > 300 for video in ("#player", "#original"))
    until(page, SETTLED)
    page.get_by_text("Hear the original").click()
    until(page, "!original.paused && !original.muted && player.muted")
    until(page, f"{SETTLED} && original.muted && !player.muted")
    played = page.evaluate("[...Array(original.played.length).keys()].map((n) => original.played.end(n))")
    assert len(played) == 1 and played[0] >= 3.8  # straight through what was cut
    page.get_by_text("Hear this file").click()
    until(page, "!player.paused && !player.muted && original.muted")
    until(page, f"{SETTLED} && player.currentTime >= 2.3")


def test_the_page_shows_no_other_record_than_was_checked(compared, tmp_path):
    report, media = compared
    with pytest.warns(LavaWarning, match="no original.*not the one that was checked"):
        write_page(
            replace(report, record=replace(report.record, sha256="0")), tmp_path / "p.html", media=media
        )
    assert (tmp_path / "p.html").read_text().count("data:video/mp4") == 1


@pytest.fixture(scope="module")
def cropped(judge, key, tmp_path_factory):
    """A portrait crop of a video that is redder to the right and greener below. It pans after a second."""
    folder, frames = tmp_path_factory.mktemp("cropped"), np.zeros((20, 90, 160, 3), np.uint8)
    frames[..., 0], frames[..., 1] = np.linspace(0, 255, 160), np.linspace(0, 255, 90)[:, None]
    write_clip(clip := Clip(frames, np.zeros(0, np.float32), 10, 16_000), folder / "wide.mp4")
    write_record(open_media(folder / "wide.mp4"), 0xBEEF, key, record := folder / "a.lava")
    crops = np.concatenate([frames[:10, 18:, 8:48], frames[10:, 18:, 112:152]])
    write_clip(replace(clip, frames=crops), folder / "tall.mp4")
    warps = np.array([[[0.25, 0, left], [0, 0.8, 0.2], [0, 0, 1]] for left in [0.05] * 10 + [0.7] * 10])
    report = judge("." * 12 + "xxxx" + "." * 4, "." * 20)
    found = Provenance(str(record), Blob.of(record).sha256, 2.0)
    return replace(report, record=found, marked_times=report.times, warps=warps), folder / "tall.mp4"


def difference(page):
    """Between the two pictures as they are drawn, in grey levels."""
    until(page, SETTLED)
    shots = [Image.open(io.BytesIO(screen.screenshot())) for screen in page.locator(".screen").all()]
    one, other = (np.array(shot.convert("RGB").resize((8, 8)), float)[1:-1, 1:-1] for shot in shots)
    return np.abs(one - other).mean()


def test_the_original_is_shown_through_the_same_crop_as_it_moves(show, cropped):
    page = show(*cropped)
    for time in 0.5, 1.5:
        page.evaluate(f"seek({time})")
        assert difference(page) < 4
    page.uncheck("#same-crop")
    assert difference(page) > 30


@pytest.mark.parametrize(("width", "least"), [(1280, 260), (390, 170)])
def test_a_portrait_video_is_large_and_uncovered(show, cropped, width, least):
    page = show(*cropped)
    page.set_viewport_size({"width": width, "height": 800})
    copy, original = (screen.bounding_box() for screen in page.locator(".screen").all())
    assert copy["width"] == pytest.approx(original["width"], abs=1) and copy["width"] > least
    assert copy["y"] == original["y"] and not page.evaluate("player.controls")
    assert page.locator("#caption").bounding_box()["y"] >= copy["y"] + copy["height"]
    page.check("#enlarge")
    assert page.locator("#player").bounding_box()["width"] > 350
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.click("#play")
    until(page, "player.ended")


def test_the_edit_list_is_two_timelines_joined_part_by_part(show, compared):
    report, media = compared
    parts = (
        Part(0.5, 1.5, None, (3.0, 4.0)),
        Part(1.5, 2.5, None, (0.0, 1.0)),
        Part(0, 0.5, "other", (0, 0.5)),
    )
    footage = Segment(0.0, 0.5, "both", 1.0, overlay=True)
    page = show(replace(report, parts=parts, segments=[footage, *report.segments]), media)
    assert [each.get_attribute("points") for each in page.locator("#edits polygon").all()] == [
        "750.0,0 1000.0,0 600.0,100 200.0,100",
        "0.0,0 250.0,0 1000.0,100 600.0,100",
    ]
    titles = [each.get_attribute("title") for each in page.locator("#edits .rest").all()]
    assert titles == ["0:01–0:03: left out", "0:00–0:00.5: added"]
    assert page.locator("#no-original").is_hidden()
    page.evaluate("seek(0.2)")
    assert page.locator("#no-original").is_visible()


def test_a_batch_is_listed_gravest_first_with_links_that_open(show, judge, forged, tmp_path):
    name, page = "javascript:<img src=x> #?%.mp4", show(forged)
    write_page(forged, own := tmp_path / f"{name}.html")
    entries = [
        Entry.of(judge("..", ".."), None),
        Entry("a", "failed", name),
        Entry.of(replace(forged, file=name), own),
    ]
    write_index(entries, "3 files", tmp_path / "page.html")
    page.reload()
    assert page.locator(".verdict").all_inner_texts() == ["✕ Tampered", "– Failed", "✓ Authentic"]
    assert (page.inner_text("a"), page.locator("img").count()) == (name, 0)
    assert page.evaluate("document.querySelector('a').href") == own.as_uri()
