"""The loop with a real driver, over transports that live in lists, for faults that a socket cannot time."""

import numpy as np
import pytest
from onnx import helper

from selfdrive_e2e.bundle import load_bundle, write_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.loop import run_loop
from selfdrive_e2e.transport import Capture, Exposure
from selfdrive_e2e.vehicle import VehicleState
from tests.bundles import build_graph


class Recording:
    """Frame source, vehicle feed and publisher in one."""

    def __init__(self, exposures):
        self.exposures, self.reports = exposures, []

    def receive(self, timeout_s):
        return Capture(self.exposures.pop(0), None)

    def now_ns(self):
        return 0

    def update(self):
        pass

    def state(self, time_ns):
        return VehicleState(speed_mps=20.0)

    def fault(self, time_ns):
        return ""

    def publish(self, report, time_ns):
        self.reports.append(report)


def exposure(frame_id, **options):
    frame = Frame.from_i420(bytes(96), Camera.centred(8, 8, 10), frame_id, frame_id * 50_000_000)
    return Exposure(frame, 0, **options)


@pytest.fixture
def run(make_bundle):
    def run(exposures, acceleration=-1.0):
        world = Recording(exposures)
        driver = Driver(load_bundle(make_bundle(acceleration=acceleration, curvature=0.005)))
        run_loop(driver, world, world, world, camera_timeout_s=600.0, stopped=lambda: not exposures)
        return world.reports

    return run


def test_a_frame_overwritten_during_the_step_is_invalid_and_never_becomes_the_past_frame(run):
    exposures = [exposure(frame_id) for frame_id in range(14)]
    exposures[6] = exposure(6, intact=iter([True, False]).__next__)
    predictions = [report.prediction for report in run(exposures)]
    assert [prediction.frame_id for prediction in predictions if prediction.valid] == [4, 5, 11, 12, 13]
    assert "overwritten" in predictions[6].reason
    assert (predictions[6].outputs, predictions[6].desired_accel) == ({}, -1)  # braking goes on


def test_an_invalid_message_never_asks_for_more_speed(run):
    exposures = [exposure(frame_id) for frame_id in range(10)]
    exposures[6] = exposure(6, intact=iter([True, False]).__next__)
    predictions = [report.prediction for report in run(exposures, acceleration=1.0)[5:8]]
    assert [(one.valid, one.desired_accel) for one in predictions] == [(True, 1), (False, 0), (False, 0)]


def test_steering_does_not_let_go_of_a_bend_after_an_overwritten_frame(run):
    exposures = [exposure(frame_id) for frame_id in range(30)]
    exposures[20] = exposure(20, intact=iter([True, False]).__next__)
    assert [report.prediction.desired_curvature for report in run(exposures)[19:]] == pytest.approx([0.005] * 11)


def test_losing_every_other_frame_reads_as_half_dropped(run):
    reports = run([exposure(frame_id) for frame_id in range(500, 3000, 2)])
    assert reports[5].frame_drop_percent == 0  # start-up is forgiven
    assert reports[-1].frame_drop_percent == pytest.approx(50, abs=0.2)


def guarded_run(make_bundle, levels, speeds_mps):
    """The model asks for a bend. It sees a road in pictures brighter than 128."""
    manifest, model = build_graph(curvature=0.1, acceleration=1.0)
    (node,) = (node for node in model.graph.node if node.output == ["road_prob"])
    model.graph.node.remove(node)
    model.graph.node.append(helper.make_node("Sigmoid", ["levels"], ["road_prob"]))
    driver = Driver(write_bundle(make_bundle(), manifest, model.SerializeToString()))

    camera = Camera.centred(160, 120, 60.0)
    frames = [Frame.from_i420(bytes([level]) * 28800, camera, n, n * 50_000_000) for n, level in enumerate(levels)]
    world = Recording([Exposure(frame, 0) for frame in frames])
    world.state = lambda time_ns: VehicleState(speed_mps=speeds_mps[time_ns // 50_000_000])
    run_loop(driver, world, world, world, camera_timeout_s=600.0, stopped=lambda: not world.exposures, guarded=True)
    return [report.prediction for report in world.reports]


def test_without_a_road_the_curve_is_held_at_once_and_invalid_after_a_second(make_bundle):
    *predictions, last = guarded_run(make_bundle, [200] * 8 + [60] * 30 + [200] * 25, [20.0] * 63)
    assert [p.frame_id for p in predictions[4:] if not p.valid] == list(range(27, 47))
    assert predictions[27].reason == "the model sees no road"
    assert {(p.desired_curvature, p.desired_accel) for p in predictions[8:38]} == {
        (predictions[7].desired_curvature, 0)
    }
    assert np.diff([p.desired_curvature for p in predictions]).max() * 20.0**2 / 0.05 == pytest.approx(5.0)
    assert (predictions[-1].valid, last.valid, last.reason) == (True, False, "stopping")


def test_a_standing_car_needs_no_road(make_bundle):
    assert all(p.valid for p in guarded_run(make_bundle, [60] * 40, [0.0] * 40)[4:-1])
