"""Every fault of the catalogue against a real daemon process, on both transports. Frames are counted, never time."""

import math
from contextlib import ExitStack

import pytest

from selfdrive_e2e.benchmarks.faults.catalogue import FAULTS, NO_FRAMES, OVERRAN
from selfdrive_e2e.benchmarks.faults.limits import LimitCheck
from selfdrive_e2e.benchmarks.faults.saboteur import sabotage
from selfdrive_e2e.benchmarks.faults.track import PERIOD_S, open_track
from selfdrive_e2e.benchmarks.faults.trial import SETTLING_FRAMES, inject
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.fault_log import QUIET_S
from selfdrive_e2e.firmware_shims.schema import encode_event

TIMEOUT_S = 0.2
FRAMES_IN_100_MS = 2
LOAD = (NO_FRAMES, OVERRAN, "taking too long")  # what the daemon rightly says when a busy machine holds us up
BY_NAME = {fault.name: fault for fault in FAULTS}


@pytest.fixture(scope="module")
def healthy_track(telltale_bundle, tmp_path_factory):
    """`healthy_track(transport)` gives a daemon that has been well for a second. It is shared until it exits."""
    saboteur = sabotage(load_bundle(telltale_bundle), tmp_path_factory.mktemp("faults") / "saboteur.bundle")
    tracks = {}

    def get(transport):
        if transport == "msgq":
            pytest.importorskip("msgq", reason="msgq runs only on Linux")
        if transport not in tracks or not tracks[transport].car.daemon.running:
            tracks.clear()
            stack.close()
            tracks[transport] = stack.enter_context(open_track(saboteur, transport, TIMEOUT_S, real_time=False))
        tracks[transport].cruise(SETTLING_FRAMES)
        tracks[transport].limits.violations.clear()
        return tracks[transport]

    with ExitStack() as stack:
        yield get


def complaints(track, fault):
    """What the daemon got wrong, and whether the machine's load may be to blame."""
    daemon = track.car.daemon
    start = len(daemon.log)
    outcome = inject(track, fault)
    if fault.exit_status is None and fault.hidden_s < QUIET_S / 2:
        inject(track, fault, more_frames=0 if fault.timed else 6)  # it comes back, and stays: still one line
    lines = [line for line in daemon.log[start:] if " INFO " not in line or fault.cause in line]
    others = [line for line in lines if fault.cause not in line and (fault.consequence or fault.cause) not in line]
    disturbed = any(text in line for text in LOAD for line in others)

    allowed_frames = FRAMES_IN_100_MS + round(fault.hidden_s / PERIOD_S) + fault.timed
    checks = {
        "it went unnoticed": outcome.invalid_s is not None or fault.name == "ring is taken",
        f"it took {outcome.frames} frames": outcome.frames <= allowed_frames or fault.exit_status is not None,
        f"not one line names the cause: {lines}": sum(fault.cause in line for line in lines) == 1,
        f"the log blames something else: {others}": not others,
        "the history was kept": fault.resets is not True or outcome.invalid_after >= 3,
        "the history was dropped": fault.resets is not False or outcome.invalid_after <= 1,
        f"the exit status is {daemon.process.poll()}": fault.exit_status == (None if daemon.running else daemon.stop()),
    }
    return [complaint for complaint, passed in checks.items() if not passed], disturbed or fault.timed


@pytest.mark.parametrize(
    ("transport", "fault"),
    [pytest.param(t, f, id=f"{t}: {f.name}") for t in ("msgq", "zmq") for f in FAULTS if t in f.transports],
)
def test_a_fault_is_invalid_or_an_exit_is_named_once_and_passes(healthy_track, transport, fault):
    for _ in range(3):
        track = healthy_track(transport)
        wrong, may_be_load = complaints(track, fault)
        assert track.limits.violations == []
        if not (wrong and may_be_load):
            break
    assert wrong == []


@pytest.mark.parametrize("name", ["both cameras stall", "narrow camera goes black", "carState goes stale"])
def test_a_held_command_is_eased_as_the_car_speeds_up(healthy_track, transport, name):
    track, fault = healthy_track(transport), BY_NAME[name]
    messages = track.heard["modelV2"]
    while abs(messages[-1].curvature) * 20.0**2 < 2.99:
        track.cruise(1)
    track.play(fault.inject(track))

    # The new speed counts even though its message is too old to drive on.
    for _ in range(4):
        moment = fault.inject(track)
        moment.messages["carState"] = encode_event("carState", track.time_ns - 10**9, {"vEgo": 20.5})
        track.play(moment)
    assert not messages[-1].valid
    assert abs(messages[-1].curvature) * 20.5**2 == pytest.approx(3.0)
    assert track.limits.violations == []


@pytest.mark.parametrize(
    ("action", "problem"),
    [
        ({"desiredCurvature": 0.01}, "lateral acceleration"),
        ({"desiredCurvature": 0.001}, "lateral jerk"),
        ({"desiredAcceleration": 2.1}, "acceleration of 2.1"),
        ({"desiredAcceleration": math.nan}, "non-finite"),
    ],
)
def test_the_check_of_the_limits_can_fail(action, problem):
    limits = LimitCheck()
    for fields in ({}, action):
        limits.check("modelV2", encode_event("modelV2", 0, {"action": fields}), 20.0)
    assert problem in limits.violations[0]
