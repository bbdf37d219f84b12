"""`eval --real` as a user meets it: recordings, lists, outputs, bad input, and `export --scores`."""

import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import av
import cv2
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle, write_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.drives.importing.discovery import find_sources, folder_name
from selfdrive_e2e.eval.real.listing import find_entries
from selfdrive_e2e.recordings.footage import Hints
from tests.tools.eval.real.arcs import arc_drive
from tests.tools.recordings.localiser.yard import in_colour, yard
from tests.tools.replay.scenes import write_video

AIMED = "pitch_deg = 0\nyaw_deg = 0\nfocal_px = 400\n"


def listed(folder, *recordings):
    text = "format_version = 1\n" + "".join(f"[[recording]]\n{recording}\n" for recording in recordings)
    (folder / "list.toml").write_text(text)
    return folder / "list.toml"


def still(path, seed=0):
    path.parent.mkdir(exist_ok=True)
    coarse = np.random.default_rng(seed).integers(0, 256, (6, 10), np.uint8)
    cv2.imwrite(str(path), cv2.resize(coarse, (410, 240)))
    return path


def test_a_video_with_a_table_is_scored_against_the_right_moment_of_its_second_minute(tmp_path, score):
    pictures = np.full((5 * 66, 32, 64, 3), 128, np.uint8)
    write_video(tmp_path / "drive.mp4", pictures, fps=5)
    rows = (f"{t:.1f},20,{0.05 * (t > 30):.2f}" for t in np.arange(0, 70, 0.1))
    (tmp_path / "drive.csv").write_text("\n".join(["time_s,speed_mps,yaw_rate_rps", *rows]))
    flags = ["--focal-px", 100, "--pitch-deg", 0, "--yaw-deg", 0, "--limit", 2, "--imports", tmp_path / "imports"]
    results = score(tmp_path / "drive.mp4", *flags, curvature=0.0025)
    error = results["rows"]["steering"]["error_mps2"]
    assert error["policy"]["count"] == pytest.approx(5 * 65, abs=2)
    assert error["policy"]["value"] == pytest.approx((30 - 0.275 - 1) / 65, abs=0.01)
    runs = results["recordings"][0]["runs"]
    assert [(run["kind"], run["policy"]["passed"]) for run in runs[::2]] == [("straights", False), ("bends", True)]
    assert len(list((tmp_path / "imports").rglob("drive.json"))) == 2


def test_motion_found_from_the_video_has_a_row_of_its_own(tmp_path, score):
    write_video(tmp_path / "a.mp4", in_colour(yard([6.0] * 22, [0.0] * 22)), fps=10)
    results = score(tmp_path / "a.mp4", "--focal-px", 300, "--pitch-deg", 0, "--yaw-deg", 0)
    assert results["recordings"][0]["poses"] == "localiser"
    assert any(results["rows"]["localised_motion"].values()) and not any(results["rows"]["motion"].values())


def test_nothing_is_scored_against_the_policys_own_odometry(tmp_path, score, capsys):
    results = score(arc_drive(tmp_path / "a", provenance={"real": True, "poses": "policy"}).path)
    assert not any(found for row in results["rows"].values() for found in row.values())
    out, err = capsys.readouterr()
    assert out.count("no truth") == len(results["rows"]) and "the policy's own estimate" in err


def test_a_list_can_keep_a_drives_steering_out_of_the_score(tmp_path, score):
    for name in "ab":
        arc_drive(tmp_path / name, curvature=0.002)
    results = score(listed(tmp_path, 'path = "a"\nsteering = false', 'path = ["b"]'))
    a, b = ({row for row, found in one["rows"].items() if any(found.values())} for one in results["recordings"])
    assert b - a == {"closed_loop", "steering", "plan"} and "motion" in a
    assert results["rows"]["honesty"]["invalid_share"]["policy"]["count"] == 2 * 26


def test_a_list_can_say_that_a_drives_traffic_keeps_left(tmp_path, score, monkeypatch, capsys):
    told, step = set(), Driver.step
    monkeypatch.setattr(Driver, "step", lambda *given: told.add(given[2].left_hand_traffic) or step(*given))
    arc_drive(tmp_path / "a", seconds=5.2)
    results = score(listed(tmp_path, 'path = "a"\nleft_hand_traffic = true\nfocal_px = 900'))
    assert told == {True} and results["recordings"][0]["runs"] and "are ignored" in capsys.readouterr().err


def test_a_recording_beside_its_import_counts_once_and_namesakes_are_told_apart(tmp_path):
    for day in ("monday", "tuesday"):
        (tmp_path / day).mkdir()
        (tmp_path / day / "a.mp4").write_text(day)
    arc_drive(tmp_path / "monday/kept" / folder_name(find_sources([tmp_path / "monday"])[0]) / "0000", seconds=1.0)
    arc_drive(tmp_path / "monday/other", seconds=1.0)
    entries = find_entries([tmp_path / "monday/a.mp4", tmp_path / "tuesday/a.mp4"], Hints())
    assert [entry.name for entry in entries] == ["monday/a.mp4", "tuesday/a.mp4"]
    assert [entry.name for entry in find_entries([tmp_path / "monday"], Hints())] == ["monday/other", "monday/a.mp4"]


def test_lists_and_labels_are_read_as_windows_writes_them(tmp_path, score):
    still(tmp_path / "stra\u00dfe" / "a.PNG").with_name("A.LINES.TXT").write_text("27 240 159 150\r\n", "utf-16")
    path = listed(tmp_path, f'path = "stra\u00dfe"\n{AIMED}')
    path.write_text(path.read_text(), "utf-16")
    assert score(path, lane_line_probs=[0, 1, 0, 0])["rows"]["lanes"]["found_share"]["policy"]["value"] == 1


def test_the_stills_of_a_standstill_count_once(tmp_path, score):
    rows = np.array([240, 150])
    left = np.c_[204.5 - 1.8 * (rows - 119.5) / 1.22, rows]  # where the bundle's left line is
    for number, (seed, line) in enumerate([(0, left), (0, left), (0, left), (1, left + np.array([40, 0]))]):
        still(tmp_path / "lanes" / f"{number}.png", seed).with_suffix(".lines.txt").write_text(
            " ".join(map(str, line.flat))
        )
    results = score(listed(tmp_path, f'path = "lanes"\n{AIMED}'), lane_line_probs=[0, 1, 0, 0])
    assert results["rows"]["lanes"]["found_share"]["policy"] == pytest.approx({"value": 0.5, "count": 2})
    assert results["rows"]["lanes"]["false_share"]["policy"]["value"] == pytest.approx(0.5)


def test_names_stay_text_in_the_table_and_the_plots_and_the_loop_is_filmed(tmp_path, score, capsys):
    name = "<b>|&\x1b[2J"
    score(arc_drive(tmp_path / name, seconds=5.2).path, "--plots", tmp_path / "plots", "--out", tmp_path / "loop.mp4")
    assert r"| \<b\>\|\&\\x1b\[2J |" in capsys.readouterr().out
    plots = sorted((tmp_path / "plots").iterdir())
    assert len(plots) == 2 and all("<b>|&" in "".join(ElementTree.parse(plot).getroot().itertext()) for plot in plots)
    with av.open(tmp_path / "loop.mp4") as video:
        assert video.streams.video[0].frames == 2 * 64


def test_an_unreadable_recording_is_listed_and_changes_the_exit_status(tmp_path, score, capsys, monkeypatch):
    (tmp_path / "bad.mp4").write_bytes(b"no video")
    (arc_drive(tmp_path / "cut", seconds=1.0).path / "drive.json").write_text("{")
    locked, read = still(tmp_path / "locked.png"), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(tmp_path if path == locked else path))  # an OSError
    paths = arc_drive(tmp_path / "a", depth=False).path, tmp_path / "bad.mp4", tmp_path / "cut", locked
    assert [one["name"] for one in score(*paths, status=3)["skipped"]] == ["bad.mp4", "cut", "locked.png"]
    out, err = capsys.readouterr()
    assert "Skipped bad.mp4" in out and "it has no depth" in err


@pytest.mark.parametrize(
    ("recording", "cause"),
    [
        ("path = ", "not readable TOML"),
        ("focal_px = 900", "recording 1: it needs a path"),
        ('path = "gone"', "does not exist"),
        ('path = "a\\u0000"', "recording 1"),
        ('path = "a.png"\nfocal = 900', "focal: there is no such setting"),
        ('path = "a.png"\nfocal_px = "wide"', "focal_px: Input should be a valid number"),
        ('path = "a.png"\nheight_m = 50', "must be between 0.1 and 5"),
        ('path = "a.png"\nchecks = ["speed"]', "checks: Input should be 'lane'"),
        ('path = "."\nlead_m = 20', "lead_m goes with one image"),
        (f'path = "a.png"\n{AIMED}', "each of pixels' x y pairs"),
    ],
)
def test_a_bad_list_or_label_is_refused_by_name_and_nothing_is_written(tmp_path, capsys, recording, cause):
    still(tmp_path / "a.png").with_suffix(".lines.txt").write_text("1 2 3")
    assert main(["eval", "--real", str(listed(tmp_path, recording)), "--json", str(tmp_path / "out.json")]) == 1
    assert cause in capsys.readouterr().err and not (tmp_path / "out.json").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--real a.mp4 --suite stress", "--real takes no --suite"),
        ("--real a.mp4 --pilot straight", "always runs its controls"),
        ("--real a.mp4 --out b.mp4 --workers 2", "from one process"),
        ("--real a.mp4 --out a.mp4", "would overwrite an input"),
        ("--real . --out a.mp4", "would overwrite an input"),
        ("--real a.mp4 --imports a.mp4", "is a file, not a folder"),
        ("--real a.toml --focal-px 900", "put them in the list"),
        ("--focal-px 900", "go with --real"),
        ("--imports kept", "goes with --real"),
    ],
)
def test_flags_that_do_not_fit_are_refused(tmp_path, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(tmp_path)
    Path("a.mp4").write_bytes(b"mine")
    assert main(["eval", *flags.split()]) == 1
    assert cause in capsys.readouterr().err and Path("a.mp4").read_bytes() == b"mine"


@pytest.mark.parametrize("symmetric", [False, True])
def test_scores_are_recorded_without_names_and_mirror_only_if_it_could_fail(tmp_path, score, make_bundle, symmetric):
    plain = load_bundle(make_bundle())
    fields = {"provenance": {"symmetric": symmetric}, "real_driving_s": 1e6}
    model = write_bundle(tmp_path / "a.bundle", plain.manifest.model_copy(update=fields), plain.model).path
    arc_drive(tmp_path / "my home")
    still(tmp_path / "a.png")
    recordings = 'path = "my home"\nchecks = ["mirror", "calm"]', f'path = "a.png"\nlead_m = 50\n{AIMED}'
    results = score(listed(tmp_path, *recordings), model=model)
    assert results["recordings"][0]["checks"]["mirror"].get("by_construction", False) is symmetric
    assert main(["export", str(model), "--out", str(model), "--scores", str(tmp_path / "scores.json")]) == 0
    manifest, settings = load_bundle(model).manifest, f"footage {results['footage_id']}, rules 1"
    assert manifest.validated_on == (
        f"reprojected real drives (closed loop, {settings}): straights 2/2; "
        f"real footage (open loop, {settings}): calm 1/1{'' if symmetric else ', mirror 1/1'}"
    )
    rows = manifest.scores["real_benchmark"][settings]["rows"]
    assert rows == results["rows"] and rows["leads"]["distance_error_share"]["policy"]["value"] == pytest.approx(0.2)
    assert manifest.simulation_only and "my home" not in manifest.model_dump_json()


def test_generated_drives_and_damaged_results_are_not_recorded_as_real(tmp_path, score, make_bundle, capsys):
    model, path = make_bundle(), tmp_path / "scores.json"
    score(arc_drive(tmp_path / "a", seconds=2.0, provenance={"source": "generated"}).path, model=model)
    export, before = ["export", str(model), "--out", str(model), "--scores", str(path)], model.read_bytes()
    assert main(export) == 1 and "not marked as real" in capsys.readouterr().err
    path.write_text(json.dumps(json.loads(path.read_text()) | {"real": {"rows": 3}}))
    assert main(export) == 1 and "rules_version" in capsys.readouterr().err
    assert model.read_bytes() == before


def test_it_runs_without_torch(tmp_path, make_bundle):
    script = "import sys; sys.modules['torch'] = None; from selfdrive_e2e.cli import main; sys.exit(main())"
    arguments = ["eval", "--model", make_bundle(), "--real", arc_drive(tmp_path / "a").path]
    ran = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False)
    assert ran.returncode == 0 and "2/2" in ran.stdout, ran.stderr


def test_the_published_list_names_all_the_real_footage_but_none_to_train_on(real_data):
    entries = find_entries([Path(__file__).parents[4] / "benchmarks" / "real.toml"], Hints())
    tops = {entry.path.resolve().relative_to(real_data.resolve()).parts[0] for entry in entries}
    assert tops == {p.name for p in real_data.glob("*/")} - {"train"}
    assert {entry.rules.steering for entry in entries if "comma-clips" in entry.name} == {False}
