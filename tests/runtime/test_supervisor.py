"""What openpilot is told through each fault, read from the published bytes as its processes read them."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.eval.stress import STRESS
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.supervisor import Supervisor
from selfdrive_e2e.transport import CAMERA_TIMEOUT_S
from selfdrive_e2e.vehicle import VehicleState

PERIOD_NS = 50_000_000
CAMERA = Camera.centred(160, 120, 113.75)
GREY = np.full((60, 80), 128, np.uint8)
_BLOTCHES = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(120, 160)), (0, 0), 1.5)
_ROWS, _COLUMNS = np.indices((120, 160))
COVERS = {
    "black": np.full((120, 160), 5.0),
    "dim": np.full((120, 160), 50.0),
    "white": np.full((120, 160), 250.0),
    "glowing": 40 + 180 * np.exp(-((_ROWS - 50) ** 2 + (_COLUMNS - 70) ** 2) / 50**2),
}


def scene(step):
    return np.roll(120 + 30 * _BLOTCHES / _BLOTCHES.std(), step, axis=0)


class Told:
    """One step's messages."""

    def __init__(self, report, messages, speed_mps):
        events = {service: decode_event(data)[1] for service, data in messages.items()}
        (self.valid,) = {event.valid for event in events.values()}
        self.reason, self.model = report.prediction.reason, events["modelV2"].modelV2
        self.odometry, self.accel = events["cameraOdometry"].cameraOdometry, self.model.action.desiredAcceleration
        self.lead = None  # distance, speed and acceleration, by radard's rule
        if len(self.model.leadsV3) > 1 and (lead := self.model.leadsV3[0]).prob > 0.5:
            model_mps = self.model.velocity.x[0] if len(self.model.velocity.x) else speed_mps
            self.lead = lead.x[0], speed_mps + lead.v[0] - model_mps, lead.a[0]


class Car:
    def __init__(self, bundle, **options):
        self.driver = Driver(bundle)
        self.supervisor, self.builder = Supervisor(self.driver, **options), MessageBuilder(drawable_blanks=True)
        self.step, self.speed_mps, self.rng = 0, 20.0, np.random.default_rng(1)

    def told(self, report):
        return Told(report, self.builder.build_report(report, 0), self.speed_mps)

    def show(self, narrow, wide, noise_levels=2, skew_ms=0, **options):
        def stamped(frame, late_ns):
            noisy = frame.y + noise_levels * self.rng.standard_normal(frame.y.shape)
            y = noisy.round().clip(0, 255).astype(np.uint8)
            return replace(frame, y=y, frame_id=self.step, time_ns=self.step * PERIOD_NS + late_ns)

        frames = FramePair(stamped(narrow, 0), stamped(wide, skew_ms * 10**6))
        self.step += 1
        return self.told(self.supervisor.step(frames, VehicleState(self.speed_mps), **options))

    def drive(self, steps, narrow=None, wide=None, **options):
        """A camera that is given no picture sees a moving scene."""

        def frame(luma):
            return Frame((scene(self.step) if luma is None else luma).clip(0, 255).astype(np.uint8), GREY, GREY, CAMERA)

        return [self.show(frame(narrow), frame(wide), **options) for _ in range(steps)]

    def stall(self, steps):
        self.step += steps
        vehicle = VehicleState(self.speed_mps)
        return [self.told(self.supervisor.without_capture("no frames", vehicle, 0.05)) for _ in range(steps)]


@pytest.fixture
def make_car(make_bundle):
    def make(recording=False, **outputs):
        car = Car(load_bundle(make_bundle(**outputs)), recording=recording)
        assert car.drive(12)[-1].valid
        return car

    return make


def first_invalid(answers):
    """From which on all must be invalid."""
    valid = [told.valid for told in answers]
    assert False in valid
    assert not any(valid[valid.index(False) :])
    return valid.index(False)


@pytest.mark.parametrize("dropped", [1, 2])
def test_a_dropped_frame_or_two_invalidates_nothing_even_when_the_past_frame_is_missing(make_car, dropped):
    car = make_car()
    for _ in range(3):
        car.step += dropped
        answers = car.drive(8)
        assert all(told.valid for told in answers)
        assert min(min(told.odometry.rotStd) for told in answers) > 1e-5  # locationd's limit


def test_the_default_timeout_lies_between_two_dropped_frames_and_three():
    assert 0.15 + 0.02 <= CAMERA_TIMEOUT_S <= 0.2 - 0.02


def test_a_longer_hole_is_invalid_and_so_is_dropping_that_goes_on(make_car):
    car = make_car()
    car.step += 3
    answers = car.drive(25)
    assert (answers[0].reason, answers[-1].valid) == ("too many frames were dropped", True)
    answers = []
    for _ in range(20):
        car.step += 1
        answers += car.drive(1)
    assert first_invalid(answers) * 0.1 < 1.0
    assert car.drive(20)[-1].valid


def test_a_small_skew_is_valid_and_a_large_one_only_for_two_frames(make_car):
    car = make_car()
    assert all(told.valid for told in car.drive(30, skew_ms=11) + car.drive(2, skew_ms=24) + car.drive(5, skew_ms=-11))
    assert first_invalid(car.drive(6, skew_ms=24)) == 2


FAULTS = {
    "stall": lambda car, steps: car.stall(steps),
    "black": lambda car, steps: car.drive(steps, narrow=COVERS["black"]),
    "white": lambda car, steps: car.drive(steps, wide=COVERS["white"]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_braking_lead_is_carried_forward_with_the_cars_motion_and_then_let_go(make_car, fault):
    # The model takes the car's 20 m/s for 18, so radard made 12 m/s of this lead.
    car = make_car(leads=[90.0, 0.0, 10.0, -4.0], plan_velocity=[18.0, 0, 0], acceleration=-3.0)
    for step in range(1, 81):
        time_s = step / 20
        car.speed_mps = 20 - 3 * time_s
        (told,) = FAULTS[fault](car, 1)
        braked_s = min(time_s, 3.0)
        gap_m = 90 + 12 * braked_s - 2 * braked_s**2 - (20 * time_s - 1.5 * time_s**2)
        assert told.lead[:2] == pytest.approx((gap_m, 12 - 4 * braked_s), abs=0.01)
        assert step in range(59, 62) or told.lead[2] == (-4 if step < 60 else 0)
        assert told.accel < -1 or step > 40
    assert not told.valid
    last = FAULTS[fault](car, 25)[-1]
    assert (last.lead, last.accel) == (None, -1)


def test_a_frozen_pictures_lead_is_carried_from_when_it_froze(make_car):
    car = make_car(leads=[60.0, 0.0, 10.0, 0.0])
    answers = car.drive(40, narrow=scene(car.step - 1))
    assert answers[-1].lead[0] == pytest.approx(60 - 10 * 2.0, abs=1.1)


def test_the_lead_goes_on_until_the_model_has_a_past_frame_again(make_car):
    car = make_car(leads=[60.0, 0.0, 10.0, 0.0], plan_velocity=[25.0, 0, 0])
    answers = car.stall(20) + car.drive(5)
    assert [told.valid for told in answers[-2:]] == [False, True]
    assert (answers[-2].lead[:2], answers[-1].lead[:2]) == (pytest.approx((60 - 15 * 1.2, 5)), (60, 5))


def test_a_carried_lead_stays_ahead_of_the_car(make_car):
    assert make_car(leads=[10.0, 0.0, 0.0, 0.0]).stall(60)[-1].lead == (2, 0, 0)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("outputs", "held"),
    [
        ({"lead_probs": 0.1, "leads": [20.0, 0, 0, 0]}, -1.0),
        ({"leads": [70.0, 0, 20, 0]}, -1.0),
        ({"leads": [70.0, 0, 0, 0]}, -2.5),
        ({"leads": [15.0, 0, 20, 0]}, -2.5),
    ],
    ids=["no lead", "a distant lead", "a stopped car", "tailgating"],
)
def test_hard_braking_is_held_only_while_a_lead_accounts_for_it(make_car, fault, outputs, held):
    answers = FAULTS[fault](make_car(acceleration=-2.5, **outputs), 30)
    assert {told.accel for told in answers} == {held}


def test_the_throttle_is_cut_while_messages_are_invalid_and_only_then(make_car):
    car = make_car()
    answers = car.stall(20) + car.drive(6)
    for told in answers:
        probs = told.model.meta.disengagePredictions.gasPressProbs
        assert (len(probs) < 2 or probs[1] > 0.4) == told.valid
    assert answers[-1].valid


def test_a_blind_model_sounds_no_collision_warning(make_car):
    car = make_car(acceleration=-5.0)
    assert car.drive(1)[0].model.meta.hardBrakePredicted
    assert not any(told.model.meta.hardBrakePredicted for told in car.drive(20, narrow=COVERS["white"]))


@pytest.mark.parametrize("camera", ["narrow", "wide"])
@pytest.mark.parametrize("cover", [*COVERS, "frozen"])
def test_a_blind_camera_is_invalid_within_2_s_and_until_it_sees_again_even_at_rest(make_car, camera, cover):
    car = make_car()
    blind = {camera: COVERS.get(cover, scene(car.step))}
    answers = car.drive(50, **blind)
    car.speed_mps = 0.0
    answers += car.drive(50, **blind)
    assert first_invalid(answers) < 40
    assert f"the {camera} camera is" in answers[-1].reason
    assert answers[-1].odometry.trans[0] == 0  # or calibrationd would learn from it
    assert car.drive(25, **{camera: scene(0)})[-1].valid


def test_a_black_camera_that_turns_white_is_never_valid_in_between(make_car):
    car = make_car()
    assert first_invalid(car.drive(5, narrow=COVERS["black"]) + car.drive(30, narrow=COVERS["white"])) == 0


def test_a_camera_that_is_blind_on_every_fourth_frame_is_not_doubted_for_ever(make_car):
    car = make_car()
    answers = [told for _ in range(10) for told in car.drive(1, narrow=COVERS["white"]) + car.drive(3)]
    assert first_invalid(answers) < 20


def test_a_flash_and_a_standstill_are_no_faults(make_car):
    car = make_car()
    answers = car.drive(2, narrow=COVERS["white"]) + car.drive(10)
    car.speed_mps = 0.0
    answers += car.drive(60, narrow=scene(0), wide=scene(0))
    car.speed_mps = 3.0
    assert all(told.valid for told in answers + car.drive(40))


def test_a_view_that_sweeps_past_in_a_sharp_turn_is_not_blind(make_car):
    car = make_car()
    assert all(car.drive(1, narrow=np.roll(scene(0), 3 * step, axis=1))[0].valid for step in range(30))


def test_a_lost_road_does_not_come_back_by_stopping(make_car):
    car = make_car(road_prob=0.1)
    answers = car.drive(20)
    car.speed_mps = 0.0
    assert first_invalid(answers + car.drive(60)) < 20


def test_a_recording_may_repeat_pictures_but_not_freeze(make_car):
    car = make_car(recording=True)
    answers = [told for _ in range(10) for told in car.drive(4, narrow=scene(car.step), noise_levels=0)]
    answers += car.drive(60, narrow=scene(0), noise_levels=0, held_picture=True)
    assert all(told.valid for told in answers)
    assert first_invalid(car.drive(40, narrow=scene(1), noise_levels=0)) < 30


@pytest.fixture(scope="module")
def rainy_drive():
    """Two seconds of a road whose streaks look alike after any advance."""
    bundle = load_bundle()
    scenario = next(each for each in STRESS if each.number == 13)
    world, rendered = scenario.build((bundle.manifest.narrow_camera, bundle.manifest.wide_camera), 7), []
    for step in range(40):
        frames = world.render(step)
        rendered.append([replace(f, y=f.y.copy(), u=f.u.copy(), v=f.v.copy()) for f in (frames.narrow, frames.wide)])
        world.hold()
    return bundle, scenario.speed_mps, rendered


@pytest.mark.parametrize("noise_levels", [0, 3])
def test_a_still_picture_never_passes_the_wheels_speed_off_for_more_than_2_s(rainy_drive, noise_levels):
    bundle, speed_mps, rendered = rainy_drive
    car, speeds_mps = Car(bundle, guarded=False), []
    car.speed_mps = speed_mps
    for pair in rendered + rendered[-1:] * 70:
        speeds_mps.append(car.show(*pair, noise_levels).odometry.trans[0])
        car.driver.refine_odometry()
    assert speeds_mps[39] == pytest.approx(speed_mps, rel=0.002)
    assert max(speeds_mps[39 + 40 :]) < speed_mps / 2


@pytest.mark.parametrize("level", [45, 240])
def test_the_shipped_policy_brakes_for_nothing_behind_a_covered_lens(rainy_drive, level):
    bundle, speed_mps, rendered = rainy_drive
    car = Car(bundle)
    car.speed_mps = speed_mps
    clean = [car.show(*pair) for pair in rendered[:20]][-1]
    answers = [car.show(replace(narrow, y=np.full_like(narrow.y, level)), wide) for narrow, wide in rendered[20:]]
    assert clean.valid and first_invalid(answers) < 12
    assert min(told.accel for told in answers) >= -1
    assert {told.model.action.desiredCurvature for told in answers} == {clean.model.action.desiredCurvature}
