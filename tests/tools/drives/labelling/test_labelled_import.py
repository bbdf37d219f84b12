import sys

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from selfdrive_e2e.drives.labelling.view import rgb_from_i420, view_camera
from selfdrive_e2e.drives.reprojection import DepthErrors, ReprojectiveSimulator
from selfdrive_e2e.export import detr
from selfdrive_e2e.export.detector_file import DETR_FILE, VARIABLE, detector_path
from tests.tools.drives.importing.conftest import imported
from tests.tools.drives.labelling.flat_world import CAMERA, HEIGHT_M, Car, film
from tests.tools.replay.scenes import write_video

GAP_M = 20.0
FLAGS = ["--pitch-deg", 0, "--yaw-deg", 0, "--focal-px", CAMERA.focal_px, "--centre-px", CAMERA.cx, CAMERA.cy]
FLAGS += ["--height-m", HEIGHT_M]


def write_detector(path, classes=92):
    """It always answers with the box that a car has `GAP_M` ahead."""
    view, logits = view_camera(CAMERA, np.eye(3)), np.zeros((1, 1, classes), np.float32)
    logits[..., 3], scale = 12, view.focal_px / GAP_M
    box = np.array([view.cx + 0.5, view.cy + 0.5 + (HEIGHT_M - 0.75) * scale, 1.85 * scale, 1.5 * scale])
    answers = {"logits": logits, "pred_boxes": np.float32(box / ([view.width, view.height] * 2))[None, None]}
    nodes = [
        helper.make_node("Constant", [], [name], value=numpy_helper.from_array(one)) for name, one in answers.items()
    ]
    picture, *outputs = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in ("pixel_values", *answers)
    )
    graph = helper.make_graph(nodes, "stand-in", [picture], outputs)
    path.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]), path)
    return path


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    path = tmp_path_factory.mktemp("footage") / "dashcam.mp4"
    path.with_suffix(".csv").write_text("time,speed,yaw rate\n" + "".join(f"{second},15,0\n" for second in range(15)))
    pictures = film([Car(GAP_M, 15)], frames=10, patchy=True)[1].pictures
    return write_video(path, [rgb_from_i420(picture)[..., ::-1] for picture in pictures], fps=5)


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """Nothing is asked for or cached, and the hub is away."""

    def download(*_, **__):
        raise ConnectionError("no route to the hub")

    monkeypatch.delenv(VARIABLE)
    monkeypatch.delenv("CACHE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(detr, "hf_hub_download", download)
    return tmp_path / "cache/selfdrive-e2e/detectors" / DETR_FILE


def test_leads_are_unknown_without_the_detector_and_added_when_it_comes(video, offline, tmp_path, capsys):
    (drive,) = imported(video, tmp_path / "out", *FLAGS)
    said = capsys.readouterr()
    assert "leads are left unknown" in said.err and "no route to the hub" in said.err and "leads unknown" in said.out
    assert not drive.arrays.keys() & {"leads", "lead_probs"} and not list(offline.parent.iterdir())
    assert drive.provenance["model-labelled"] == ["lanes", "depth"] and drive.provenance["detector"] is None
    assert drive.arrays["lane_lines"][4, 1, 8, 0] == pytest.approx(-1.6, abs=0.15)

    write_detector(offline)
    (drive,) = imported(video, tmp_path / "out", *FLAGS)
    assert drive.provenance["model-labelled"] == ["lanes", "leads", "depth"]
    assert drive.arrays["leads"][:, 0, 0, :3] == pytest.approx(np.tile([GAP_M, 0, 15], (10, 1)), abs=0.7)
    assert drive.arrays["lane_lines"][4, 1:3, 8, 0] == pytest.approx([-1.6, 2.0], abs=0.15)
    camera, depth_m = drive.cameras[0], drive.arrays["narrow_depth"][4]
    row = round(camera.cy + 0.4 * camera.focal_px / GAP_M)
    assert depth_m[row, round(camera.cx)] == pytest.approx(GAP_M, rel=0.05)

    pose = drive.arrays["world_from_camera"][4].copy()
    pose[:3, 3] -= 1.6 * pose[:3, 1]  # onto the left line, which must then run straight down the picture
    luma = ReprojectiveSimulator(drive).render(4, pose, DepthErrors.none())[0][: camera.height]
    rows = np.round(camera.cy + HEIGHT_M * camera.focal_px / np.array([8, 10, 12])).astype(int)
    assert luma[rows].argmax(axis=1) == pytest.approx(np.full(3, camera.cx), abs=3)

    for flags in ([], ["--detector", "none"]):  # what is labelled is never made poorer
        capsys.readouterr()
        assert "leads" in imported(video, tmp_path / "out", *FLAGS, *flags)[0].arrays
        assert "1 kept" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name, message",
    [("detr", "cannot download"), ("absent", "must be detr, none"), ("text", "not an ONNX"), ("other", "(1, N, 92)")],
)
def test_a_detector_that_is_asked_for_must_work(video, offline, tmp_path, capsys, name, message):
    (tmp_path / "text").write_text("not a model")
    write_detector(tmp_path / "other", classes=80)
    choice = name if name == "detr" else tmp_path / name
    imported(video, tmp_path / "out", *FLAGS, "--detector", choice, status=1)
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_missing_package_is_named_with_its_extra(offline, monkeypatch):
    monkeypatch.delitem(sys.modules, detr.__name__)
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    said = []
    assert detector_path(None, said.append) is None
    assert "needs huggingface_hub" in said[0] and "[labels]" in said[0]


def test_a_damaged_detector_in_the_cache_is_fetched_again(offline, monkeypatch):
    offline.parent.mkdir(parents=True)
    offline.write_bytes(b"half a file")
    monkeypatch.setattr(detr, "write_detr", write_detector)
    assert detector_path(None, lambda _: None) == offline and onnx.load(offline).graph.name == "stand-in"
