import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Light, Surface
from selfdrive_e2e.drives.frames import earlier_frames
from selfdrive_e2e.drives.importing.assembly import keyframe_groups
from selfdrive_e2e.drives.importing.curation import Curation
from selfdrive_e2e.drives.importing.depth import carried
from selfdrive_e2e.drives.importing.road_prior import road_inverse_depth
from selfdrive_e2e.drives.labelling.between import filled_in
from selfdrive_e2e.drives.labelling.labeller import Labelled
from selfdrive_e2e.drives.labelling.view import rgb_from_i420
from selfdrive_e2e.errors import InputError
from tests.tools.drives.importing.conftest import imported
from tests.tools.drives.labelling.flat_world import CAMERA, HEIGHT_M, Car, film
from tests.tools.drives.labelling.test_labelled_import import FLAGS, GAP_M, write_detector
from tests.tools.replay.scenes import write_video


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    """2.4 s at 10 Hz and 15 m/s, behind a car."""
    path = tmp_path_factory.mktemp("footage") / "dashcam.mp4"
    path.with_suffix(".csv").write_text("time,speed,yaw rate\n" + "".join(f"{second},15,0\n" for second in range(15)))
    pictures = film([Car(GAP_M, 7.5)], frames=24, speed_mps=7.5, patchy=True)[1].pictures
    return write_video(path, [rgb_from_i420(picture)[..., ::-1] for picture in pictures], fps=10)


def test_a_part_is_stored_at_the_full_rate_with_every_label_but_steering(video, tmp_path):
    flags = ["--start-s", 0.4, "--end-s", 2.1, "--rate-hz", 10, "--no-steering", "--credit", "Us, CC0", "--no-depth"]
    (drive,) = imported(video, tmp_path / "out", *FLAGS, *flags, "--detector", write_detector(tmp_path / "d.onnx"))
    arrays, camera = drive.arrays, drive.cameras[0]
    assert arrays["time_s"] == pytest.approx(np.arange(4, 21) / 10) and drive.rate_hz == 10
    assert earlier_frames(drive).tolist() == [-1, -1, *range(15)]
    assert arrays["leads"][:, 0, 0, :2] == pytest.approx(np.tile([GAP_M, 0], (17, 1)), abs=0.7)
    assert arrays["lane_lines"][5, 1:3, 8, 0] == pytest.approx([-1.6, 2.0], abs=0.15)
    assert not arrays.keys() & {"plan", "future_curvature", "future_acceleration"}
    assert np.isnan(arrays["lane_change"]).all()
    assert drive.provenance["credit"] == "Us, CC0" and drive.provenance["non_expert"]

    def shown(x_m, y_m, above_m):
        row, column = camera.focal_px * np.array([HEIGHT_M - above_m, y_m]) / x_m + (camera.cy, camera.cx)
        return arrays["surface"][5, 0, int(row / 4), int(column / 4)]

    assert shown(GAP_M, 0, 0.7) == Surface.LEAD_VEHICLE and shown(12, 1, 0) == Surface.EGO_LANE
    assert shown(12, -2.5, 0) == shown(GAP_M, 2, 1) == Surface.UNKNOWN


@pytest.mark.parametrize("fps", [10, 20, 25, 30, 240])
def test_a_higher_rate_adds_frames_between_the_same_keyframes(fps):
    pictures = [(number / fps, number) for number in range(2 * fps + 1)]
    groups = list(keyframe_groups(pictures, 20))
    assert [group[-1:] for group in groups] == list(keyframe_groups(pictures, 5))
    assert [len(group) for group in groups] == [1] + [min(fps // 5, 4)] * 10
    kept = [picture for group in groups for picture in group]
    assert list(keyframe_groups(kept, 20)) == groups  # a video is thinned twice


def test_labels_are_not_blended_between_two_lines_or_two_vehicles():
    lines, leads = np.zeros((3, 4, 33, 2)), np.zeros((3, 3, 6, 4))
    lines[..., 0], leads[..., 0] = np.array([[0, 0.2, 3.7], [20, 22, 50]])[..., None, None]
    boards = [np.full((1, 8), value) for value in (1.0, 2.0, 9.0)]
    arrays = {"lane_lines": lines, "leads": leads, "lead_probs": np.array([[1.0], [1.0], [0.0]])}
    labelled = Labelled(arrays, boards, 1.0, list(np.array([[0], [0], [1]])))
    found = filled_in(labelled, np.array([0, 0.2, 0.4]), np.array([0.05, 0.2, 0.25]))
    assert found.arrays["lane_lines"][:, 1, 5, 0] == pytest.approx([0.05, 0.2, np.nan], nan_ok=True)
    assert found.arrays["leads"][:, 0, 0, 0] == pytest.approx([20.5, 22, np.nan], nan_ok=True)
    assert found.arrays["lead_probs"][:, 0] == pytest.approx([1, 1, np.nan], nan_ok=True)
    assert [rows[0, 0] for rows in found.boards] == pytest.approx([1.25, 2, 2])


def test_carried_depth_keeps_the_road_and_brings_a_wall_nearer():
    road, earlier_from_now = road_inverse_depth(CAMERA, HEIGHT_M), np.eye(4)
    earlier_from_now[0, 3] = 2.0
    found = carried(np.maximum(road, 1 / 20), CAMERA, earlier_from_now)
    assert found == pytest.approx(np.maximum(road, 1 / 18), rel=0.03)


def test_what_is_declared_replaces_what_was_found_while_the_footage_lasts():
    found = {"time_s": np.arange(4.0), "leads": np.ones((4, 3, 6, 4)), "lane_lines": np.ones((4, 4, 33, 2))}
    arrays = Curation(on_road=True, no_lead=True, no_light=True, without=("lanes",)).labels(found)
    assert arrays.keys() == {"time_s", "road_prob", "light", "lead_probs"}
    assert (arrays["road_prob"] == 1).all() and (arrays["light"] == Light.NONE).all()
    assert (arrays["lead_probs"] == 0).sum(axis=0).tolist() == [4, 2, 0]


@pytest.mark.parametrize(
    "wrong",
    [{"start_s": -1}, {"start_s": np.nan}, {"start_s": 5, "end_s": 5}, {"end_s": np.inf}, {"rate_hz": 7},
     {"credit": "a\nb"}, {"no_lead": True, "without": ("leads",)}],
)  # fmt: skip
def test_what_cannot_be_meant_is_refused(wrong):
    with pytest.raises(InputError):
        Curation(**wrong)


def test_a_start_past_the_end_is_named(video, tmp_path, capsys):
    imported(video, tmp_path / "out", *FLAGS, "--start-s", 9, status=1)
    assert "past its end, at 2.4 s" in capsys.readouterr().err
