import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import zstandard

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.importing import job
from selfdrive_e2e.firmware_shims.schema import Event, service_of
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.roadgen.generate import DriveSpec, render_episode, stacked
from selfdrive_e2e.roadgen.rig import Sensor
from selfdrive_e2e.trainer.data.selection import select_drives
from selfdrive_e2e.trainer.presets import TINY
from tests.tools.drives.importing.conftest import imported
from tests.trainer.drives import CAMERAS, drive_arrays


@pytest.fixture(scope="module")
def truth(rendered):
    episode = replace(rendered[1], rig=replace(rendered[1].rig, narrow=Sensor(), wide=Sensor()))
    return stacked(list(render_episode(episode, DriveSpec((TINY.narrow, TINY.wide), 0, 1, 60, False), 0)))


def edited(rendered, folder, edit):
    """A copy of the route. `edit(service, event)` may change an event, and returns whether to keep it."""
    shutil.copytree(rendered[0], folder)
    for path in folder.glob("*/rlog.zst"):
        events = [event.as_builder() for event in Event.read_multiple_bytes(zstandard.decompress(path.read_bytes()))]
        path.write_bytes(b"".join(event.to_bytes() for event in events if edit(service_of(event), event)))
    return folder


def test_a_route_gives_the_drive_that_the_generator_would_have(rendered, truth, tmp_path):
    drives = imported(rendered[0], tmp_path, "--no-depth")
    found = {name: np.concatenate([drive.arrays[name] for drive in drives]) for name in drives[1].arrays}
    assert np.abs(found["narrow"].astype(int) - truth["narrow"]).mean() < 3
    limits = {"speed_mps": 1e-3, "translation_mps": 0.1, "rotation_rps": 0.01, "future_curvature": 4e-4}
    limits |= {"future_acceleration": 0.3, "lane_lines": 1e-3, "lane_line_probs": 1e-6, "camera_height_m": 1e-6}
    limits |= {"impulse_side": 0, "lane_change": 0, "left_hand_traffic": 0}
    for name, limit in limits.items():
        assert np.nanmax(np.abs(found[name].astype(float) - truth[name])) <= limit, name
    changing = truth["impulse_side"][:30] > 0
    assert changing.any() and found["impulse_age_s"][:30] == pytest.approx(truth["impulse_age_s"][:30], abs=0.06)
    assert np.nanmax(np.abs(found["plan"] - truth["plan"])[..., :3]) < 0.3
    # The first segment's plans reach into the second, and the route's end is unknown and not zero.
    left_s = 11.95 - 0.2 * np.arange(60)
    assert np.isfinite(found["plan"][left_s[:, None] - 0.01 > PLAN_TIMES_S]).all()
    assert np.isnan(found["plan"][left_s[:, None] + 0.35 < PLAN_TIMES_S]).all()
    assert np.isnan(found["lane_lines"][found["lane_line_probs"] <= 0.5]).all()
    assert drives[0].provenance["lanes_and_leads"] == "model-labelled"


def test_without_a_localiser_or_a_model_poses_come_from_the_car_and_lanes_are_absent(rendered, truth, tmp_path):
    trip, first = rendered[1].trip, rendered[1].rendered.start

    def edit(service, event):
        if service == "carState":
            step = first + round(event.logMonoTime / 5e7) - 10_000
            event.carState.yawRate = -float(trip.curvature[step] * trip.speed_mps[step])
            event.carState.leftBlinker = event.carState.rightBlinker = False
        return service not in ("livePose", "modelV2")

    arrays = (drive := imported(edited(rendered, tmp_path / "in", edit), tmp_path / "out", "--no-depth")[0]).arrays
    assert drive.provenance["poses"] == "speed and yaw rate sensor" and "lanes_and_leads" not in drive.provenance
    assert np.abs(arrays["future_curvature"] - truth["future_curvature"][:30]).max() < 4e-4
    assert not arrays.keys() & {"lane_lines", "lead_probs", "impulse_side"}


def test_a_lane_change_that_the_driver_made_teaches_no_steering(rendered, truth, tmp_path):
    def edit(service, event):
        if service == "modelV2":
            event.modelV2.meta.laneChangeState = "off"
        return True

    drives = imported(edited(rendered, tmp_path / "in", edit), tmp_path / "out", "--no-depth")
    steering = np.concatenate([d.arrays.get("future_curvature", np.full((30, 21), np.nan)) for d in drives])
    assert np.isnan(steering[truth["impulse_side"] > 0]).all()
    assert np.isfinite(drives[0].arrays["future_acceleration"]).all()


def test_a_hole_in_the_log_ends_a_clip_and_no_plan_crosses_it(rendered, tmp_path):
    def edit(service, event):
        return not (service == "livePose" and 502e9 < event.logMonoTime < 504e9)

    arrays = imported(edited(rendered, tmp_path / "in", edit), tmp_path / "out", "--no-depth")[0].arrays
    assert set(arrays["clip"]) == {0, 1} and not ((arrays["time_s"] > 2.4) & (arrays["time_s"] < 3.6)).any()
    assert np.array_equal(np.isfinite(arrays["plan"][0, :, 0]), PLAN_TIMES_S < 2.3)


def test_a_bad_segment_is_skipped_and_a_stopped_import_resumes(rendered, tmp_path, capsys, monkeypatch):
    source, out = shutil.copytree(rendered[0], tmp_path / "my 'routes' é"), tmp_path / "out"
    shutil.copytree(min(source.iterdir()), source / "abc|2024-01-01--00-00-00--7")
    (source / "abc|2024-01-01--00-00-00--7/fcamera.hevc").write_bytes(b"junk")
    write, written = job.write_drive, []

    def interrupted(path, **options):
        written.append(path)
        if len(written) == 2:
            raise KeyboardInterrupt
        write(path, **options)

    monkeypatch.setattr(job, "write_drive", interrupted)
    assert len(imported(source, out, "--no-depth", status=130)) == 1
    with_other_settings = written[1].parent.with_suffix("").with_suffix(".0123456789ab.partial")
    (with_other_settings / "0000").mkdir(parents=True)
    assert len(imported(source, out, "--no-depth")) == 2 == len(list(out.iterdir())) == len(written) - 1
    said = capsys.readouterr()
    assert "1 imported, 1 kept from before, 1 skipped" in said.out and "segment 7: no video" in said.err
    imported(source, out, "--no-depth", "--strict", status=3)
    imported(source, out, "--no-depth", "--height-m", "2", status=1)
    assert "other settings" in capsys.readouterr().err


def test_no_route_lies_on_both_sides_of_a_split(tmp_path):
    for seed in range(12):
        arrays, route = drive_arrays(seed, 1, 3), {"route": f"r{seed % 3}"}
        job.write_drive(tmp_path / str(seed), cameras=CAMERAS, rate_hz=5, arrays=arrays, provenance=route)
    for val in ([], [tmp_path / "4"]):
        drives = select_drives([tmp_path], val)
        train, held_out = ({d.provenance["route"] for d in part.values()} for part in (drives.train, drives.held_out))
        assert len(drives.train) == 8 and not train & held_out


def test_inspect_draws_the_lines_on_the_paint_from_every_viewpoint(rendered, tmp_path, capsys):
    (drive,) = imported(min(rendered[0].iterdir()), tmp_path / "out")
    for name in ("a.png", "a.mp4"):
        assert main(["data", "inspect", str(drive.path), "--out", str(tmp_path / name)]) == 0
    assert "lane_lines" in capsys.readouterr().out and (tmp_path / "a.mp4").stat().st_size
    sheet = cv2.imread(str(tmp_path / "a.png")).astype(int)
    assert sheet.shape == (4 * 2 * 192, 4 * 384, 3)
    green = (sheet[150:190, :, 1] > 190) & (sheet[150:190, :, 2] < 110) & (sheet[150:190, :, 0] < 140)
    middle, left, right = (np.nonzero(green[:, 384 * tile :][:, :384])[1].mean() for tile in range(3))
    assert left > middle > right  # seen from the left, the plan lies to the right


def test_a_qlog_is_imported_standing_still(samples, tmp_path):
    (drive,) = imported(samples / "parked-route", tmp_path, "--no-depth")
    assert (
        len(drive) > (250 if samples.real else 12) and np.abs(drive.arrays["world_from_camera"][:, :3, 3]).max() < 0.5
    )
    assert "future_curvature" not in drive.arrays and np.nanmax(drive.arrays["lane_line_probs"]) < 0.5
