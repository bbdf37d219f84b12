"""Running ahead on other threads changes no answer, and does take the network off the driver's thread."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.stock.conversion import convert_model
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Calibration, Camera
from selfdrive_e2e.recordings.footage import Step
from selfdrive_e2e.recordings.picture import Picture
from selfdrive_e2e.replay.policies import WINDOW_STEPS, answers_to
from selfdrive_e2e.supervisor import Supervisor
from selfdrive_e2e.vehicle import VehicleState
from tests.stock_models import write_model

CAMERA = Camera.centred(96, 64, 120.0)
ODD_STATES = [
    {"speed_mps": None},
    {"speed_mps": float("nan")},
    {"reverse_gear": True},
    {"calibration": None},
    {"calibration": Calibration((0.0, 0.002, 0.0))},
    {"calibration": Calibration((0.0, 0.05, 0.0))},
    {"left_blinker": True, "steering_pressed": True, "steering_torque": 1.0},
    {"lateral_delay_s": 0.4},
]


def drive(count, trouble):
    """With `trouble`, frames are lost, late or black, and the car's state changes in every way that matters."""
    random, time_ns, odd = np.random.default_rng(0), 0, {}
    for number in range(count):
        if trouble and number % 12 == 0:
            odd = ODD_STATES[number // 24 % len(ODD_STATES)] if number % 24 else {}
        time_ns += int(random.choice([50, 48, 100, 700], p=[0.8, 0.1, 0.08, 0.02]) if trouble else 50) * 10**6
        image = random.integers(40, 200, (16, 24, 1), np.uint8).repeat(4, 0).repeat(4, 1).repeat(3, 2)
        frame = Picture.from_bgr(image * (not trouble or number % 61 != 60)).seen_by(CAMERA, number, time_ns)
        frames = FramePair(frame, replace(frame, y=255 - frame.y) if number > count // 2 else None)
        yield Step(frames, VehicleState(**{"speed_mps": 20.0 + number / 50} | odd), time_ns / 1e9, number)


def comparable(prediction):
    return repr(replace(prediction, outputs={})), {name: value.tobytes() for name, value in prediction.outputs.items()}


@pytest.mark.parametrize("threads", [1, 4])
def test_the_model_is_given_what_a_plain_driver_gives_it(make_bundle, threads):
    bundles = [load_bundle(make_bundle(echo=True, curvature_per_level=gain)) for gain in (1e-4, -1e-4)]
    steps = list(drive(24 * len(ODD_STATES), trouble=True))
    answers = list(answers_to(iter(steps), bundles, threads))
    for index, bundle in enumerate(bundles):
        plain = Supervisor(Driver(bundle), recording=True)
        expected = [plain.step(step.frames, step.vehicle).prediction for step in steps]
        assert [comparable(each[index].prediction) for each in answers] == list(map(comparable, expected))
        assert len({prediction.reason for prediction in expected}) >= 5
        assert any(prediction.outputs["echo_lane_change_impulses"].any() for prediction in expected if prediction.valid)


@pytest.mark.parametrize("converted", [False, True], ids=["shipped", "openpilot's"])
def test_a_real_policy_answers_the_same_on_any_number_of_threads(tmp_path, converted):
    bundle = convert_model(write_model(tmp_path, rows=4), tmp_path / "a.bundle", "fp32") if converted else load_bundle()
    one, three = (
        [comparable(answer.prediction) for [answer] in answers_to(drive(24, trouble=False), [bundle], threads)]
        for threads in (1, 3)
    )
    assert one == three and all(outputs for _, outputs in one)


def test_on_a_steady_drive_the_network_runs_once_a_step_and_on_other_threads(make_bundle, monkeypatch):
    run, on_caller = OnnxRuntimeBackend.run, []
    answers = answers_to(drive(60, trouble=False), [load_bundle(make_bundle())], 2)
    next(answers)

    def counted(backend):
        on_caller.append(threading.current_thread() is threading.main_thread())
        run(backend)

    monkeypatch.setattr(OnnxRuntimeBackend, "run", counted)
    assert len(list(answers)) == 59
    assert sum(on_caller) < 2 * WINDOW_STEPS and len(on_caller) <= 59


def test_an_error_in_the_footage_reaches_the_caller_and_leaves_no_thread(make_bundle):
    def breaking():
        yield from drive(20, trouble=False)
        raise InputError("cut short")

    before = set(threading.enumerate())
    with pytest.raises(InputError, match="cut short"):
        list(answers_to(breaking(), [load_bundle(make_bundle())], 2))
    assert set(threading.enumerate()) <= before
