"""report.html, in a real browser."""

import io
import json
import os
import shutil
from pathlib import Path

import av
import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.firmware_shims.schema import decode_event, encode_event
from selfdrive_e2e.replay.comparison import Comparison
from selfdrive_e2e.replay.report import page as report_page
from selfdrive_e2e.replay.report.timeline import step_json
from tests.tools.replay.answers import answer
from tests.tools.replay.routes import START_NS, log_events, write_segment

RELEASED = Path(__file__).parents[3] / "checkpoints" / "small"
NAME = "<img src=x onerror=alert(1)> <!--<script> é"
BRIGHTNESS = """() => {
  const pen = new OffscreenCanvas(1, 1).getContext("2d"), video = document.getElementById("video");
  pen.drawImage(video, video.videoWidth * 0.45, 2, 1, 1, 0, 0, 1, 1);
  return pen.getImageData(0, 0, 1, 1).data[1];
}"""
NOTE_DRAWING = """
window.drawn = [];
const { fillText, lineTo } = CanvasRenderingContext2D.prototype;
Object.assign(CanvasRenderingContext2D.prototype, {
  fillText(...given) { drawn.push([this.canvas.id, given[0]]); fillText.apply(this, given); },
  lineTo(...given) { drawn.push([this.canvas.id, this.strokeStyle]); lineTo.apply(this, given); },
});"""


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
def open_page(browser):
    pages, trouble = [], []

    def open_page(path, **device):
        pages.append(page := browser.new_page(**{"viewport": {"width": 1280, "height": 900}} | device, offline=True))
        page.set_default_timeout(60_000)
        page.add_init_script(NOTE_DRAWING)
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: trouble.append(dialog.dismiss()))
        page.on("request", lambda asked: asked.url.startswith(("file:", "blob:", "data:")) or trouble.append(asked))
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not trouble


@pytest.fixture(scope="module")
def replay(make_bundle, tmp_path_factory):
    """The driver holds 2/km and gains 0.5 m/s^2. The logged model asks for 1/km like ours, but for -3/km at 1.5 s."""
    segment = write_segment(tmp_path_factory.mktemp("route") / f"{NAME}--0", frame_ids=range(40))
    events = [event for event in log_events(frame_ids=range(40)) if decode_event(event)[0] != "carState"]
    model = {"laneLines": [{"y": [y] * 33} for y in (-5, -1.5, 2, 5)], "laneLineProbs": [0, 1, 1, 0]}
    model["leadsV3"] = [{"prob": 0.9, "x": [33.0], "y": [0.5]}]
    for i in range(40):
        time_ns, turning = START_NS + i * 50_000_000, {"z": 0.002 * (10 + i), "valid": True}
        action = {"desiredCurvature": -0.003 if i == 30 else 0.001, "desiredAcceleration": -0.25}
        events += [
            encode_event("carState", time_ns + 10**7, {"vEgo": 10.0 + i, "aEgo": 0.5}),
            encode_event("livePose", time_ns, {"velocityDevice": turning, "angularVelocityDevice": turning}),
            encode_event("modelV2", time_ns + 50_000_000, model | {"frameId": i, "action": action}),
        ]
    (segment / "rlog.zst").write_bytes(b"".join(events) + b"cut short")
    default = make_bundle(curvature=0.001, acceleration=-2.5)

    def run(out, *flags, bundle=default):
        assert main(["replay", str(segment), "--out", str(out), "--model", str(bundle), *map(str, flags)]) in (0, 3)
        return out / "report.html"

    return run


@pytest.fixture(scope="module")
def report(replay, tmp_path_factory):
    return replay(tmp_path_factory.mktemp("out"))


@pytest.fixture
def page_of(open_page, report, tmp_path):
    """A page without video, of steps that a test makes up: each is one bundle's answer, or two."""

    def page_of(steps):
        summary = json.loads(report.with_name("summary.json").read_text())
        if len(steps[0]) > 1:
            summary["comparison"] = {"model": summary["model"], **Comparison(0.1).summary()}
        lines = io.StringIO("".join(step_json(first, next(iter(rest), None)) + "\n" for first, *rest in steps))
        report_page.write_page(tmp_path / "report.html", summary, lines, None)
        return open_page(tmp_path / "report.html")

    return page_of


def wait_until(page, expression):
    for _ in range(1200):  # the page's policy forbids what Playwright's own waiting evaluates
        if page.evaluate(expression):
            return
        page.wait_for_timeout(50)
    pytest.fail(f"never true: {expression}")


def shown_frame(page):
    wait_until(page, "!video.hidden && video.readyState >= 2 && !video.seeking")
    return round((page.evaluate(BRIGHTNESS) - 20) / 5)


def top_view(page, step):
    """Its texts, and the names of the colours of its lines."""
    page.evaluate(f"drawn.length = 0, seek({step})")
    drawn = page.evaluate("drawn.filter(([id]) => id === 'top').map(([, what]) => what)")
    colours = page.evaluate("['policy', 'other', 'logged'].map((name) => [colour(name).trim(), name])")
    return [dict(colours).get(what, what) for what in drawn]


def test_the_page_alone_shows_one_moment_in_every_view(open_page, report, tmp_path):
    page = open_page(Path(shutil.copy(report, tmp_path / "alone.html")))
    assert page.inner_text("h1") == f"Replay of {NAME}"

    page.locator("#scrub").fill("20")
    for plot, texts in {
        "accel": ("Policy -2.50", "Driver 0.50", "Logged model -0.25", "Should stop"),
        "ahead": ("Lead 40", "Logged model's lead 33"),
        "speed": ("Car 108", "Lead 72"),
        "curvature": ("Policy 1.00", "Driver 2.00", "Logged model 1.00"),
    }.items():
        legend = page.inner_text(f"#plot-{plot}")
        assert all(text in legend for text in texts), legend
    assert (page.inner_text("#clock"), shown_frame(page)) == ("0:01.00 / 0:01.95", 20)
    assert page.evaluate("drivenPath(20).at(-1)[1]") > 1  # to the right
    assert page.evaluate("unpack(steps.loggedLines[20], 8)[1]") == [1] + [-1.5] * 7
    assert {"33 m", "logged"} <= set(top_view(page, 20))
    assert "Logged lanes" in page.inner_text("#top-legend")
    page.evaluate("drawn.length = 0, redraw()")
    assert page.evaluate("drawn.filter(([, what]) => what === '0:01.0').length") == page.locator(".plot").count()
    assert not any(word in page.inner_text("#plots") for word in ("Latency", "Light", "Visibility", "Reward"))
    assert "does not report lights or visibility" in page.inner_text("#headline")

    page.get_by_role("button", name="6.40 m/s² right of the logged model").click()
    assert "Logged model -3.00" in page.inner_text("#plots")
    assert shown_frame(page) == 30
    page.keyboard.press("ArrowLeft")
    assert shown_frame(page) == 29

    page.locator(".plot canvas").first.click(position={"x": 5, "y": 30})
    assert shown_frame(page) == 0 and page.inner_text("#state") == "Not valid: no past frame"
    page.click("#play")
    wait_until(page, "scrub.value === '39'")


def test_the_page_says_when_and_why_the_policy_braked_hardest(open_page, replay, make_bundle, tmp_path):
    seen = {"light_probs": [0, 0, 0, 1], "stop_line_m": 55, "stop_line_m_std": 1, "visibility": [0.9, 0.85]}
    bundle = make_bundle(acceleration=-3, lead_probs=0, **seen)
    page = open_page(replay(tmp_path, "--no-video", "--duration-s", 0.6, bundle=bundle))
    page.click("#hardest button")
    assert page.inner_text("#hardest").splitlines() == [
        "Hardest braking: 0:00.20 (0.4 s from 0:00.20)",
        "Brakes at 3.0 m/s² for a red light with its stop line 55 m ahead. The driver does not brake",
    ]
    assert page.inner_text("#clock").startswith("0:00.20") and page.inner_text("#plot-ahead .now") == "red"
    assert all(text in page.inner_text("#plots") for text in ("Stop line 55", "Narrow camera 90", "Wide camera 85"))
    assert "55 m" in top_view(page, 4) and "does not report" not in page.inner_text("#headline")


def test_space_plays_after_a_moment_is_chosen_and_pausing_leaves_video_and_plots_on_one_step(open_page, report):
    page = open_page(report)
    shown_frame(page)
    for after in (5, 9, 14):
        page.click("#hardest button")
        page.keyboard.press("Space")
        wait_until(page, f"current > {after}")
        page.evaluate("pause()")
        assert shown_frame(page) == int(page.input_value("#scrub")) > after


def test_a_link_opens_the_page_at_a_moment_or_at_any_time(open_page, report):
    moments = json.loads(report.with_name("summary.json").read_text())["worst_moments"]
    moment = next(moment for moment in moments if moment["kind"] == "logged_model")
    page = open_page(report)
    page.goto(f"{report.as_uri()}#t={moment['time_s']}")
    page.reload()
    assert shown_frame(page) == 30 and moment["text"] in page.inner_text("#state")
    page.goto(f"{report.as_uri()}#t=0.65")
    wait_until(page, "current === 13")


def test_the_top_view_is_of_every_step_and_keeps_a_far_lead(page_of):
    distances_m = [30, 31, 32, 33, 120]
    page = page_of([[answer(100 + i / 20, leads=[x, 0, 20, 0])] for i, x in enumerate(distances_m)])
    assert [top_view(page, step)[-1] for step in range(5)] == ["30 m", "31 m", "32 m", "33 m", "↑ 120 m"]
    assert page.evaluate("[plots[0].start, plots[0].end]") == pytest.approx([100, 100.2])


def test_each_bundles_path_is_drawn_only_while_it_sees_a_road(page_of):
    roads = [(1, 1), (0, 1), (1, 0), (0, 0)]
    page = page_of([[answer(i / 20, road_prob=prob, lead_probs=0) for prob in probs] for i, probs in enumerate(roads)])
    marks = {"policy", "other", "A sees no road", "B sees no road"}
    assert [marks & set(top_view(page, step)) for step in range(4)] == [
        {"policy", "other"},
        {"A sees no road", "other"},
        {"policy", "B sees no road"},
        {"A sees no road", "B sees no road"},
    ]


def test_a_comparison_that_fails_on_braking_shows_it(open_page, replay, make_bundle, tmp_path):
    for folder, accel in (("old", 0), ("new", -1.5)):
        (tmp_path / folder).mkdir()
        shutil.copy(make_bundle(acceleration=accel), tmp_path / folder / "policy.bundle")
    old, new = tmp_path / "old/policy.bundle", tmp_path / "new/policy.bundle"
    page = open_page(replay(tmp_path / "out", "--compare", new, "--duration-s", 0.5, bundle=old))
    assert "Differs: longitudinal acceleration" in page.inner_text("#verdict")
    assert all(f"{name}/policy.bundle" in page.inner_text("#bundles") for name in ("left: old", "right: new"))
    page.get_by_role("button", name="B asks for -1.50 m/s² where A asks for +0.00").click()
    assert all(text in page.inner_text("#plot-accel") for text in ("A 0.00", "B -1.50"))
    wait_until(page, "video.videoWidth === 2 * 512")


def test_a_long_video_plays_from_beside_the_page_and_no_other_does(
    open_page, replay, make_bundle, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(report_page, "MAX_EMBEDDED_BYTES", 0)
    page = open_page(replay(tmp_path / "ours", "--duration-s", 0.5))
    assert "overlay.mp4 is too large to go inside report.html" in capsys.readouterr().out
    assert "send overlay.mp4 too" in page.inner_text("#beside")
    page.locator("#scrub").fill("9")
    wait_until(page, "!video.hidden && !video.seeking && video.currentTime > 0.45")
    ours = (tmp_path / "ours/overlay.mp4").rename(tmp_path / "moved.mp4")
    with av.open(str(ours)) as container:
        assert [frame.time for frame in container.decode(video=0)] == pytest.approx([i / 20 for i in range(10)])
    page.reload()
    page.get_by_text("Keep overlay.mp4 beside this page").wait_for()

    replay(tmp_path / "theirs", "--duration-s", 0.5, bundle=make_bundle())  # as long, and of the same size
    theirs = shutil.copy(tmp_path / "theirs/overlay.mp4", tmp_path / "ours")
    page.reload()
    page.get_by_text("does not match this replay").wait_for()
    page.set_input_files("#choose input", theirs)
    page.get_by_text("overlay.mp4 is not this replay's video").wait_for()
    assert page.is_hidden("video")
    page.set_input_files("#choose input", ours)
    page.locator("#scrub").fill("9")
    assert shown_frame(page) == 9


def test_the_page_does_not_say_where_the_senders_files_lie(report):
    summary, text = json.loads(report.with_name("summary.json").read_text()), report.read_text()
    folder = Path(summary["input"]["first_file"]).parents[1]
    assert str(folder) in summary["warnings"][0]
    assert folder.name not in text and folder.parent.name not in text and '["rlog.zst ' in text


def test_on_a_phone_a_finger_scrolls_past_a_plot_and_a_tapped_moment_comes_into_view(open_page, report):
    page = open_page(report, viewport={"width": 360, "height": 740}, has_touch=True, is_mobile=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("#scrub").bounding_box()["width"] > 300
    plot, screen = page.locator("#plot-accel canvas"), page.context.new_cdp_session(page)

    def swipe(right, down):
        plot.scroll_into_view_if_needed()
        x, y = 150, plot.bounding_box()["y"] + 40
        for kind, share in (("touchStart", 0), ("touchMove", 0.5), ("touchMove", 1), ("touchEnd", None)):
            points = [] if share is None else [{"x": x + share * right, "y": y + share * down}]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        return int(page.input_value("#scrub"))

    assert 0 < swipe(0, 0) < swipe(100, 5)
    page.locator("#scrub").fill("0")
    assert swipe(5, -100) == 0
    wait_until(page, "scrollY > 50")

    page.get_by_role("button", name="right of the logged model").tap()
    player, curvature = (page.locator(name).bounding_box() for name in ("#player", "#plot-curvature"))
    assert 0 <= player["y"] < player["y"] + player["height"] <= curvature["y"] <= 740 - curvature["height"] + 1
    assert "right of the logged model" in page.inner_text("#state")


def test_without_video_the_timeline_still_plays(open_page, replay, tmp_path):
    page = open_page(replay(tmp_path, "--no-video", "--duration-s", 0.75))
    page.keyboard.press("Space")
    wait_until(page, "scrub.value === '14'")
    moments = json.loads((tmp_path / "summary.json").read_text())["worst_moments"]
    assert page.locator("#moments button").count() == len(moments)
    assert "left of the driver" in next(moment["text"] for moment in moments if moment["kind"] == "driver")


def test_the_reward_has_a_track_when_asked_for(open_page, make_bundle, dinov2, tmp_path):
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
    page = open_page(tmp_path / "out" / "report.html")
    rewards = page.evaluate("steps.reward")
    assert rewards[:60] == [None] * 60 and 0 < rewards[60] == rewards[65] < 1
    page.locator("#scrub").fill("62")
    assert f"As driven {100 * rewards[62]:.0f}" in page.inner_text("#plots")
