import math

import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.eval.closed_loop import run_suite
from selfdrive_e2e.eval.device_camera import SensorWindow
from selfdrive_e2e.eval.scenarios import IMPULSE_STEP, Scenario
from selfdrive_e2e.firmware_shims.cameras import cameras_for_size
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Calibration, Camera, camera_from_model
from selfdrive_e2e.preprocess import Warper

DEVICE = cameras_for_size(1344, 760)


@pytest.mark.parametrize("degrees", [0, 3, -3])
@pytest.mark.parametrize(
    ("sensor", "model"),
    [(DEVICE.narrow, Camera(256, 128, 455.0, 127.5, 23.5)), (DEVICE.wide, Camera(256, 128, 227.5, 127.5, 75.5))],
)
def test_the_warp_of_a_sensors_frame_shows_what_the_model_would_have_seen(sensor, model, degrees):
    def pattern(x, y):  # of the model's pixels: a tenth of one is a grey level
        return 128 + 50 * np.sin(x / 5) + 50 * np.sin(y / 5)

    calibration = Calibration((0.0, math.radians(degrees), math.radians(degrees)))
    window = SensorWindow(sensor, model, calibration)
    rows, columns = np.mgrid[: window.camera.height, : window.camera.width]
    model_from_window = np.linalg.inv(camera_from_model(window.camera, model, calibration.device_from_calib))
    x, y, depth = np.tensordot(model_from_window, [columns, rows, np.ones_like(rows)], 1)
    luma = pattern(x / depth, y / depth).round().astype(np.uint8)
    u, v = (np.full_like(luma[::2, ::2], level) for level in (40, 200))

    frame, warper = window.whole(Frame(luma, u, v, window.camera)), Warper(model)
    warper.warp(frame, calibration.device_from_calib, packed := np.empty(warper.shape, np.uint8))
    assert frame.camera == sensor and not frame.full_range
    assert np.abs(packed[0] - pattern(*np.mgrid[:128:2, :256:2][::-1])).max() < 4
    assert np.abs(packed[4:] - np.array([40, 200])[:, None, None]).max() <= 1


class HalfALaneChange(Scenario):
    steps = IMPULSE_STEP + 50


def test_blinker_and_nudge_through_the_wire_drive_like_the_impulse_in_process(capfd):
    pytest.importorskip("msgq", reason="msgq runs only on Linux")
    scenario, bundle = HalfALaneChange(0.0, 0.25, 15.0, change_side=-1), load_bundle()
    (wired,), (direct,) = (run_suite([scenario], bundle, seed=1, wire=wire) for wire in (True, False))
    assert not wired.disengaged and abs(wired.offsets_m[IMPULSE_STEP]) < 0.25 and wired.offsets_m[-1] < -0.7
    assert wired.offsets_m == pytest.approx(direct.offsets_m, abs=0.15)
    assert capfd.readouterr().out == ""


class OneStep(Scenario):
    steps = 1


def test_an_invalid_message_fails_a_scenario_that_would_otherwise_pass(make_bundle):
    pytest.importorskip("msgq", reason="msgq runs only on Linux")
    (outcome,) = run_suite([OneStep(0.0, 0.0, 15.0)], load_bundle(make_bundle(road_prob=0.0)), seed=1, wire=True)
    assert outcome.scenario.passes(outcome.offsets_m) and outcome.disengaged and not outcome.passed
