import shutil

import numpy as np
import pytest

from selfdrive_e2e.benchmarks.distil import WITHHELD, label_errors, strip
from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import Light, find_drives, open_drive
from selfdrive_e2e.drives.importing.teacher import labels_of
from selfdrive_e2e.drives.labelling.view import rgb_from_i420
from selfdrive_e2e.grids import LINE_DISTANCES_M
from tests.bundles import straight_road
from tests.tools.drives.importing.conftest import imported
from tests.tools.drives.labelling.flat_world import film
from tests.tools.replay.scenes import write_video


def outputs(**changes):
    return {name: np.array(values, float) for name, values in (straight_road() | changes).items()}


@pytest.fixture(scope="module")
def stripped(traffic_drives, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare") / "drives"
    strip(open_drive(find_drives(traffic_drives)[0]), folder / "one")
    return folder


def test_what_the_teacher_doubts_is_no_label():
    doubts = {"lane_line_probs": [0.2, 0.9, 0.9, 0.4], "lead_probs": [0.9, 0.3, 0.3], "light_probs": [0.3, 0, 0, 0.7]}
    labels = labels_of(outputs(**doubts, road_edges_std=np.full((2, 33, 2), [[[0.3]], [[2.0]]])), 5.0, np.nan)
    assert np.isfinite(labels["lane_lines"]).all(axis=(1, 2)).tolist() == [False, True, True, False]
    assert np.isfinite(labels["road_edges"]).all(axis=(1, 2)).tolist() == [True, False]
    assert np.isfinite(labels["leads"]).all(axis=(1, 2)).tolist() == [True, False, False]
    assert "light" not in labels
    sure = labels_of(outputs(light_probs=[0, 0, 0.02, 0.98], stop_line_m=[25.0]), 5.0, np.nan)
    assert (sure["light"], sure["stop_line_m"]) == (Light.RED, 25.0)


def test_a_lead_has_no_speed_before_the_teacher_has_watched_it():
    leads = labels_of(outputs(), 0.4, np.nan)["leads"]
    assert leads[0, 0, :2].tolist() == [40.0, 0.0] and np.isfinite(leads).sum() == 2


def test_lines_are_scaled_to_the_height_of_the_camera():
    lines = straight_road()["lane_lines"].copy()
    lines[..., 0] += 0.01 * LINE_DISTANCES_M  # a direction, which no scale changes
    scaled = labels_of(outputs(lane_lines=lines), 5.0, 1.83)["lane_lines"]
    assert scaled[2, :, 0] == pytest.approx(2.7 + 0.01 * LINE_DISTANCES_M)
    assert scaled[..., 1] == pytest.approx(1.83)


def test_a_routes_logged_labels_give_way_to_the_teachers(rendered, make_bundle, tmp_path, capsys):
    segment, flags = sorted(rendered[0].iterdir())[0], ["--no-depth", "--teacher"]
    teacher = make_bundle(leads=[33.0, 0.5, 7.0, -1.0])
    (drive,) = imported(segment, tmp_path, *flags, teacher)
    assert drive.provenance["lanes_and_leads"] == "model-labelled" and len(drive.provenance["teacher"]) == 64
    assert np.isnan(drive.arrays["leads"][0]).all()  # no past frame yet
    assert (drive.arrays["leads"][1:, 0, 0, 0] == 33.0).all() and (drive.arrays["leads"][6:, 0, 0, 2] == 7.0).all()
    assert np.isfinite(drive.arrays["plan"][:, 0]).all()

    imported(segment, tmp_path, *flags, shutil.copy(teacher, tmp_path / "renamed.bundle"))
    assert "1 kept" in capsys.readouterr().out
    imported(segment, tmp_path, *flags, make_bundle(), status=1)
    assert "other settings" in capsys.readouterr().err


@pytest.mark.parametrize("fps", [5, 30])
def test_every_stored_frame_of_a_video_is_labelled(make_bundle, tmp_path, fps):
    pictures = [rgb_from_i420(picture) for picture in film(frames=6)[1].pictures for _ in range(fps // 5)]
    write_video(tmp_path / "a.mp4", pictures, fps=fps)
    (tmp_path / "a.csv").write_text("time,speed,yaw rate\n0,15,0\n1,15,0\n2,15,0\n")
    flags = ["--focal-px", 440, "--pitch-deg", 0, "--yaw-deg", 0, "--height-m", 1.22, "--no-depth"]
    (drive,) = imported(tmp_path / "a.mp4", tmp_path / "out", *flags, "--teacher", make_bundle())
    assert len(drive) == 6 and drive.arrays["road_edges"][1:, :, 0, 0] == pytest.approx(np.tile([-6, 6], (5, 1)))


def test_stored_drives_are_copied_with_labels_and_otherwise_unchanged(stripped, make_bundle, tmp_path, capsys):
    teacher, bare = make_bundle(), open_drive(stripped / "one")
    assert not bare.arrays.keys() & set(WITHHELD)
    (drive,) = imported(stripped, tmp_path, "--teacher", teacher)
    assert all(np.array_equal(drive.arrays[name], values, equal_nan=True) for name, values in bare.arrays.items())
    begins = np.diff(bare.arrays["clip"], prepend=-1) != 0
    assert (np.isfinite(drive.arrays["lead_probs"][:, 0]) == ~begins).all()  # no clip is seen after another's frame
    assert label_errors([(drive, drive)])["lead's distance, m"] == (1.0, 0.0) and not label_errors([(drive, bare)])

    imported(stripped, tmp_path, "--teacher", teacher)
    assert "1 kept" in capsys.readouterr().out
    imported(stripped, tmp_path, "--teacher", make_bundle(curvature=0.01), status=1)
    assert "another teacher" in capsys.readouterr().err


def test_a_bad_teacher_or_mixed_paths_are_refused_before_any_work(stripped, rendered, make_bundle, tmp_path, capsys):
    (tmp_path / "text.bundle").write_text("no bundle")
    imported(stripped, tmp_path / "out", "--teacher", tmp_path / "text.bundle", status=1)
    assert "text.bundle" in capsys.readouterr().err
    paths = map(str, (stripped, rendered[0], "--out", tmp_path / "out", "--teacher", make_bundle()))
    assert main(["data", "import", *paths]) == 1
    assert "holds no drives" in capsys.readouterr().err and not (tmp_path / "out").exists()
