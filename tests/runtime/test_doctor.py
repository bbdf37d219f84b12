"""`doctor` passes a sound target and fails each kind of unsound one. No test depends on this machine's speed."""

import itertools
import os
import sys
import time
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from selfdrive_e2e import odometry
from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import doctor, main, target_checks
from selfdrive_e2e.cli.target_checks import (
    Warned,
    check_cameras,
    check_core,
    check_latency,
    check_parity,
    judge_latency,
)
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims import scheduling
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.picture_check import PictureCheck
from selfdrive_e2e.reference import Reference, Sample
from selfdrive_e2e.transport import Capture, Exposure

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="Linux's scheduler")


@pytest.fixture
def verdicts(make_bundle, capsys, monkeypatch):
    """Runs `doctor`, and returns its status and each check's verdict and detail."""
    monkeypatch.setattr(target_checks, "STEPS", 0)  # as few as give a valid step

    def run(*arguments):
        status = main(["doctor", "--model", str(make_bundle()), *map(str, arguments)])
        return status, {
            line[5:20].strip(): (line[:5].strip(), line[20:]) for line in capsys.readouterr().out.splitlines()
        }

    return run


def test_it_passes_without_cameras_or_a_reference(verdicts):
    status, checks = verdicts()
    assert (status, checks["backend"][0], checks["parity"][0], checks["cameras"][0]) == (0, "ok", "skip", "skip")
    assert checks["bundle"][1].endswith("Trained on: unknown")
    assert (checks["video"][0], checks["control"][0]) == ("ok", "warn")
    assert "lacks an hour of real driving" in checks["control"][1]


def changed_pyav(*_, **__):
    raise TypeError("got an unexpected keyword argument")


@pytest.mark.parametrize(
    ("broken", "replacement", "message"),
    [
        ("av.open", changed_pyav, "cannot decode a video file: got an unexpected keyword"),
        ("selfdrive_e2e.firmware_shims.hevc_stream.strict_decoder", changed_pyav, "cannot decode a camera's stream"),
        (
            "selfdrive_e2e.recordings.picture._view",
            lambda plane: np.zeros((plane.height, plane.width), np.uint8),
            "wrong",
        ),
    ],
)
def test_a_pyav_that_imports_but_does_not_decode_fails(verdicts, monkeypatch, broken, replacement, message):
    monkeypatch.setattr(broken, replacement)
    status, checks = verdicts()
    assert (status, checks["av"][0], checks["video"][0]) == (1, "ok", "FAIL")
    assert message in checks["video"][1]


@linux_only
def test_the_timed_loop_checks_pictures_aligns_the_road_and_builds_messages_on_the_named_core(monkeypatch, capsys):
    allowed, calls = os.sched_getaffinity(0), defaultdict(list)

    def watch(owner, name):
        real = getattr(owner, name)

        def watched(*arguments, **named):
            calls[name].append((os.sched_getaffinity(0), result := real(*arguments, **named)))
            return result

        monkeypatch.setattr(owner, name, watched)

    for place in ((PictureCheck, "fault"), (odometry, "align_road"), (MessageBuilder, "build")):
        watch(*place)
    monkeypatch.setattr(target_checks, "STEPS", 15)
    main(["doctor", "--realtime", str(min(allowed))])
    assert f"on core {min(allowed)};" in capsys.readouterr().out
    assert len(calls["fault"]) == 2 * 15 and len(calls["build"]) >= 15
    assert calls["align_road"] and all(alignment for _, alignment in calls["align_road"])
    assert all(cores == {min(allowed)} for found in calls.values() for cores, _ in found)
    assert os.sched_getaffinity(0) == allowed


def test_what_follows_the_messages_is_timed_too(make_bundle, monkeypatch):
    monkeypatch.setattr(Driver, "refine_odometry", lambda _: time.sleep(0.06))
    monkeypatch.setattr(target_checks, "STEPS", 0)
    bundle = load_bundle(make_bundle())
    with pytest.raises(InputError, match="too slow on 6 of 6"):
        check_latency(bundle, create_backend("cpu", bundle), on_cpu=False)


@pytest.fixture
def device(monkeypatch, tmp_path):
    """A comma device whose core 7 is offline."""
    (tmp_path / "cpu7").mkdir()
    (tmp_path / "cpu7" / "online").write_text("0\n")
    monkeypatch.setattr(scheduling, "CPU_FOLDER", tmp_path)
    monkeypatch.setattr("selfdrive_e2e.firmware_shims.device.MARKERS", (tmp_path / "cpu7" / "online",))
    monkeypatch.setattr(doctor, "CHECKOUT", tmp_path / "absent")


@linux_only
def test_on_a_parked_device_it_says_that_the_daemons_core_is_offline_and_gives_no_verdict_on_speed(device, verdicts):
    _, checks = verdicts()
    assert (checks["core"][0], checks["step"][0]) == ("warn", "warn")
    assert checks["core"][1].startswith("core 7 is offline") and checks["step"][1].startswith("not judged")


@linux_only
def test_on_a_device_the_cameras_core_is_refused(device, monkeypatch):
    monkeypatch.setattr(scheduling, "CAMERAD_CORE", core := min(os.sched_getaffinity(0)))
    with pytest.raises(InputError, match="camerad's"):
        check_core(core)


@linux_only
def test_a_core_that_does_not_exist_is_named(verdicts):
    _, checks = verdicts("--realtime", 4095)
    assert checks["core"] == ("warn", "the daemon would not be pinned to core 4095: there is no such core")
    assert "unpinned" in checks["step"][1]


def test_a_missing_back_end_fails_and_nothing_is_measured_in_its_place(verdicts, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    status, checks = verdicts("--backend", "TensorRT")
    assert (status, checks["backend"][0], checks["step"][0]) == (1, "FAIL", "skip")


def test_cameras_that_were_named_and_are_silent_fail(verdicts, monkeypatch, tmp_path):
    monkeypatch.setattr(target_checks, "LISTEN_S", 0.1)
    status, checks = verdicts("--transport", "zmq", "--ipc-dir", tmp_path)
    assert (status, checks["cameras"][0]) == (1, "FAIL")
    assert "no frames" in checks["cameras"][1]


def test_both_onnx_runtime_wheels_at_once_are_a_warning(monkeypatch):
    monkeypatch.setattr(doctor, "_installed", lambda name: "1.0")
    with pytest.raises(Warned, match="pip uninstall"):
        doctor._providers()


@pytest.mark.parametrize(
    "arguments",
    [
        ["--peer", "localhost"],
        ["--hevc"],
        ["--release", "0.11.1"],
        ["--realtime", "-1"],
        ["--transport", "zmq", "--ipc-dir", "absent"],
    ],
)
def test_flags_that_do_not_fit_are_refused_at_once(verdicts, arguments):
    assert verdicts(*arguments) == (1, {})


def test_parity_fails_for_other_outputs_than_the_stored_ones(make_bundle):
    bundle = load_bundle(make_bundle())
    backend = create_backend("cpu", bundle)
    backend.inputs["speed_mps"][0] = 20
    sample = Sample(backend.inputs, backend.outputs.arrays, dict.fromkeys(backend.outputs.arrays, 1e-4))
    bundle = replace(bundle, reference=Reference.from_samples(bundle.manifest, [sample]))
    assert check_parity(bundle, backend).startswith("0 m/s^2")
    with pytest.raises(InputError, match=r"^0.4 m/s\^2 .* curvature"):
        check_parity(bundle, create_backend("cpu", load_bundle(make_bundle(curvature=1e-3))))


def test_a_slow_machine_fails_and_a_busy_one_is_warned():
    fast_s, slow_s = [0.049] * 20, [0.049] * 18 + [0.051] * 2
    assert judge_latency(fast_s, fast_s, 0.05).startswith("median 49.0 ms")
    with pytest.raises(Warned, match="dropped"):
        judge_latency([0.2] * 20, fast_s, 0.05)
    with pytest.raises(InputError, match="too slow on 2 of 20"):
        judge_latency(slow_s, slow_s, 0.05)
    with pytest.raises(InputError, match="openpilot leaves 41"):
        judge_latency(fast_s, fast_s, 0.05, scheduling.SHARES_TAKEN[7])


class Cameras:
    def __init__(self, interval_ms, skews_ms=(0,)):
        self._times = zip(itertools.count(0, interval_ms), itertools.cycle(skews_ms))

    def receive(self, timeout_s):
        time_ms, skew_ms = next(self._times)
        frames = (
            Frame.from_nv12(bytes(3072), Camera.centred(64, 32, 60.0), time_ns=ms * 1_000_000)
            for ms in (time_ms, time_ms + skew_ms)
        )
        return Capture(*(Exposure(frame, frame.time_ns) for frame in frames))


def test_cameras_must_keep_the_rate_and_stay_in_sync():
    assert check_cameras(Cameras(50), 20) == "narrow 64x32, wide 64x32, 20.0 Hz"
    with pytest.raises(InputError, match="100 ms apart, not 50"):
        check_cameras(Cameras(100), 20)
    with pytest.raises(InputError, match="out of sync"):
        check_cameras(Cameras(50, [20]), 20)
    with pytest.raises(Warned, match="on 5 of 20 captures"):
        check_cameras(Cameras(50, [20, 0, 0, 0]), 20)
