"""`doctor` passes a sound target and fails each kind of unsound one. No test depends on this machine's speed."""

import itertools
import sys
from dataclasses import replace

import pytest

from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import doctor, main, target_checks
from selfdrive_e2e.cli.target_checks import Warned, check_cameras, check_parity, judge_latency
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.reference import Reference, Sample
from selfdrive_e2e.transport import Capture, Exposure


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
    "arguments", [["--peer", "localhost"], ["--hevc"], ["--transport", "zmq", "--ipc-dir", "absent"]]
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
