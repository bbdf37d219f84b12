"""The example that needs only ONNX Runtime gives the commands that the product does."""

import csv
import runpy
import subprocess
import sys
from itertools import islice
from pathlib import Path

import av
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle, write_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.vehicle import VehicleState
from tests.bundles import NARROW, build_graph

EXAMPLE = Path(__file__).parents[1] / "examples" / "run_onnx.py"
WITHOUT_US = "import runpy, sys; sys.modules['selfdrive_e2e'] = None; runpy.run_path(sys.argv.pop(1), {}, '__main__')"


def test_it_matches_replay(samples, tmp_path):
    model, clip = str(tmp_path / "policy.onnx"), str(tmp_path / "clip.mp4")
    with av.open(samples / "highway/solidWhiteRight.mp4") as source, av.open(clip, "w") as target:
        video = target.add_stream("libx264", rate=25, options={"crf": "12", "preset": "ultrafast"})
        video.width, video.height = 480, 272
        for frame in islice(source.decode(video=0), 65):  # long enough to fill the history
            target.mux(video.encode(av.VideoFrame.from_ndarray(frame.to_ndarray(format="rgb24"))))
        target.mux(video.encode(None))
    flags = ["--focal-px", "416", "--speed-mps", "25"]
    level = ["--pitch-deg", "0", "--yaw-deg", "0"]
    assert main(["export", "--out", model]) == 0
    assert main(["replay", clip, "--model", model, *flags, *level, "--no-video", "--out", str(tmp_path / "out")]) == 0
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_US, EXAMPLE, model, clip, *flags], text=True)

    replayed = csv.DictReader((tmp_path / "out" / "predictions.csv").read_text().splitlines())
    ours, theirs = (
        np.array([[row["time_s"], row["desired_curvature"], row["desired_accel"]] for row in rows], float)
        for rows in ([row for row in replayed if row["valid"] == "1"], csv.DictReader(printed.splitlines()))
    )
    assert len(ours) > 30
    np.testing.assert_allclose(theirs * [1, 25**2, 1], ours * [1, 25**2, 1], atol=0.01)


@pytest.mark.parametrize(("order", "smoothing_s"), [(1, 0.0), (1, 0.2), (2, 0.25)])
def test_its_filter_and_limits_are_the_drivers(order, smoothing_s, tmp_path):
    manifest, graph = build_graph(curvature_per_level=3e-3, acceleration=-9.0)
    manifest = manifest.model_copy(update={"steering_filter_order": order, "steering_smoothing_s": smoothing_s})
    path = write_bundle(tmp_path / "a.onnx", manifest, graph.SerializeToString()).path
    pilot, driver = runpy.run_path(EXAMPLE)["Pilot"](path), Driver(load_bundle(path))
    rng = np.random.default_rng(0)
    for step, speed_mps in enumerate(np.repeat([30, 0, 0.5, 3, 25, 0.1, 12], 12)):
        nv12 = np.full(NARROW.width * NARROW.height * 3 // 2, rng.integers(16, 235), np.uint8)
        frame = Frame.from_nv12(nv12, NARROW, frame_id=step, time_ns=step * 50_000_000)
        ours = driver.step(FramePair(frame), VehicleState(speed_mps))
        theirs = pilot.step(*(packed.copy() for packed in driver.model_frames), speed_mps)
        assert theirs == (pytest.approx((ours.desired_curvature, ours.desired_accel)) if ours.valid else None)
