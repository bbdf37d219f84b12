"""The loop with a real driver, over transports that live in lists, for faults that a socket cannot time."""

import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.loop import run_loop
from selfdrive_e2e.transport import Capture, Exposure
from selfdrive_e2e.vehicle import VehicleState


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
    def run(exposures):
        world = Recording(exposures)
        driver = Driver(load_bundle(make_bundle(acceleration=-1.0, curvature=0.005)))
        run_loop(driver, world, world, world, camera_timeout_s=1.0, stopped=lambda: not exposures)
        return world.reports

    return run


def test_a_frame_overwritten_during_the_step_is_invalid_and_never_becomes_the_past_frame(run):
    exposures = [exposure(frame_id) for frame_id in range(14)]
    exposures[6] = exposure(6, intact=iter([True, False]).__next__)
    predictions = [report.prediction for report in run(exposures)]
    assert [prediction.frame_id for prediction in predictions if prediction.valid] == [4, 5, 11, 12, 13]
    assert "overwritten" in predictions[6].reason
    assert (predictions[6].outputs, predictions[6].desired_accel) == ({}, -1)  # braking goes on


def test_steering_does_not_let_go_of_a_bend_after_an_overwritten_frame(run):
    exposures = [exposure(frame_id) for frame_id in range(30)]
    exposures[20] = exposure(20, intact=iter([True, False]).__next__)
    assert [report.prediction.desired_curvature for report in run(exposures)[19:]] == pytest.approx([0.005] * 11)


def test_losing_every_other_frame_reads_as_half_dropped(run):
    reports = run([exposure(frame_id) for frame_id in range(500, 3000, 2)])
    assert reports[5].frame_drop_percent == 0  # start-up is forgiven
    assert reports[-1].frame_drop_percent == pytest.approx(50, abs=0.2)


def test_odometry_is_invalid_after_a_drop_and_when_the_past_frame_is_the_missing_one(run):
    reports = run([exposure(frame_id) for frame_id in range(20) if frame_id != 10])
    assert [report.prediction.frame_id for report in reports[4:] if not report.odometry_valid] == [11, 14]
