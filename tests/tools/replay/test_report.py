"""report.html, in a real browser."""

import json
import os
import shutil
from pathlib import Path

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.replay.report import page as report_page
from tests.tools.replay.routes import START_NS, log_events, write_segment

RELEASED = Path(__file__).parents[3] / "checkpoints" / "small"
NAME = "<img src=x onerror=alert(1)> <!--<script> é"
BRIGHTNESS = """() => {
  const pen = new OffscreenCanvas(1, 1).getContext("2d"), video = document.getElementById("video");
  pen.drawImage(video, video.videoWidth * 0.45, 2, 1, 1, 0, 0, 1, 1);
  return pen.getImageData(0, 0, 1, 1).data[1];
}"""


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        (pytest.fail if os.environ.get("SELFDRIVE_E2E_REQUIRE_TOOLS") else pytest.skip)("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def page(browser):
    page, trouble = browser.new_page(viewport={"width": 1280, "height": 900}, offline=True), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: trouble.append(dialog.dismiss()))
    page.on("request", lambda request: request.url.startswith(("file:", "blob:", "data:")) or trouble.append(request))
    yield page
    page.close()
    assert not trouble


@pytest.fixture(scope="module")
def replay(make_bundle, tmp_path_factory):
    """The driver holds 2/km. The logged model asks for 1/km like ours, but for -3/km at 1.5 s."""
    segment = write_segment(tmp_path_factory.mktemp("route") / f"{NAME}--0", frame_ids=range(40))
    events = log_events(frame_ids=range(40))
    for i in range(40):
        time_ns, turning = START_NS + i * 50_000_000, {"z": 0.002 * (10 + i), "valid": True}
        events.append(encode_event("livePose", time_ns, {"velocityDevice": turning, "angularVelocityDevice": turning}))
        action = {"desiredCurvature": -0.003 if i == 30 else 0.001}
        events.append(encode_event("drivingModelData", time_ns + 50_000_000, {"action": action}))
    (segment / "rlog.zst").write_bytes(b"".join(events))
    bundle = make_bundle(curvature=0.001)

    def run(out, *flags):
        assert main(["replay", str(segment), "--out", str(out), "--model", str(bundle), *map(str, flags)]) in (0, 3)
        return out / "report.html"

    return run


def wait_until(page, expression):
    for _ in range(600):  # the page's policy forbids what Playwright's own waiting evaluates
        if page.evaluate(expression):
            return
        page.wait_for_timeout(100)
    pytest.fail(f"never true: {expression}")


def shown_frame(page):
    wait_until(page, "video.readyState >= 2 && !video.seeking")
    return round((page.evaluate(BRIGHTNESS) - 20) / 5)


def test_the_page_alone_shows_one_moment_in_every_view(page, replay, tmp_path):
    shutil.copy(replay(tmp_path / "out"), tmp_path / "alone.html")
    page.goto((tmp_path / "alone.html").as_uri())
    assert page.inner_text("h1") == f"Replay of {NAME}"

    page.locator("#scrub").fill("20")
    legends = page.inner_text("#plots")
    assert all(text in legends for text in ("Policy 1.00", "Driver 2.00", "Logged model 1.00", "Car 108"))
    assert (page.inner_text("#clock"), shown_frame(page)) == ("0:01.00 / 0:01.95", 20)
    assert page.evaluate("drivenPath(20).at(-1)[1]") > 1  # to the right

    page.get_by_role("button", name="6.40 m/s² right of the logged model").click()
    assert "Logged model -3.00" in page.inner_text("#plots")
    assert shown_frame(page) == 30
    page.keyboard.press("ArrowLeft")
    assert shown_frame(page) == 29

    page.locator(".plot canvas").first.click(position={"x": 5, "y": 30})
    assert shown_frame(page) == 0 and "not valid" in page.inner_text("#plots")
    page.click("#play")
    wait_until(page, "scrub.value === '39'")
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_a_long_video_plays_from_beside_the_page_with_both_bundles(page, replay, make_bundle, tmp_path, monkeypatch):
    monkeypatch.setattr(report_page, "MAX_EMBEDDED_BYTES", 0)
    page.goto(replay(tmp_path, "--compare", make_bundle(curvature=0.0005)).as_uri())
    page.locator("#scrub").fill("20")
    wait_until(page, "video.videoWidth === 2 * 512 && video.currentTime > 1")
    assert "Other bundle 0.50" in page.inner_text("#plots")
    assert "Differs: lateral acceleration" in page.inner_text("#verdict")
    (tmp_path / "overlay.mp4").unlink()
    page.reload()
    page.get_by_text("Keep overlay.mp4 beside this page").wait_for()


def test_without_video_the_timeline_still_plays(page, replay, tmp_path):
    page.goto(replay(tmp_path, "--no-video").as_uri())
    page.keyboard.press("Space")
    wait_until(page, "scrub.value === '39'")
    moments = json.loads((tmp_path / "summary.json").read_text())["worst_moments"]
    assert page.locator("#moments button").count() == len(moments)
    assert "left of the driver" in next(moment["text"] for moment in moments if moment["kind"] == "driver")


def test_the_reward_has_a_track_only_when_asked_for(page, replay, make_bundle, dinov2, tmp_path):
    page.goto(replay(tmp_path / "plain", "--no-video").as_uri())
    assert "Reward" not in page.inner_text("#plots")
    segment = write_segment(tmp_path / "route--0", frame_ids=range(66))
    flags = [
        "--reward",
        RELEASED / "reward.safetensors",
        "--no-video",
        "--model",
        make_bundle(),
        "--out",
        tmp_path / "out",
    ]
    assert main(["replay", str(segment), *map(str, flags)]) == 0
    page.goto((tmp_path / "out" / "report.html").as_uri())
    rewards = page.evaluate("steps.reward")
    assert rewards[:60] == [None] * 60 and 0 < rewards[60] == rewards[65] < 1
    page.locator("#scrub").fill("62")
    assert f"As driven {100 * rewards[62]:.0f}" in page.inner_text("#plots")
