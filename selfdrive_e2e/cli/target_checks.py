"""What `doctor` measures. A check returns what it found, and raises `InputError` if the target fails it."""

import itertools
import statistics
import time
from typing import TYPE_CHECKING

from selfdrive_e2e.errors import InputError

if TYPE_CHECKING:
    from selfdrive_e2e.backends import Backend
    from selfdrive_e2e.bundle import Bundle
    from selfdrive_e2e.transport import FrameSource

STEPS = 20
LISTEN_S = 5.0  # long enough for a webcam to start, or a video stream's next key frame to come
CAPTURES = 20
_RATE_TOLERANCE = 0.4  # of a period: frames picked from a 30 Hz webcam are 33 and 67 ms apart in turn


class Skipped(Exception):
    """The check does not apply. The text says why."""


class Warned(Exception):
    """The check passed, with a finding that the user should see."""


def check_parity(bundle: "Bundle", backend: "Backend") -> str:
    """Compare the back end with what PyTorch computed when the bundle was exported."""
    if bundle.reference is None:
        raise Skipped("this bundle stores no reference outputs; export it again")
    agreement = bundle.reference.check(backend)
    found = (
        f"{agreement.lateral_accel_mps2:.2g} m/s^2 from PyTorch's steering on {len(bundle.reference)} stored steps; "
        f"the worst output, {agreement.worst_output}, is off by {agreement.worst_share:.0%} of its tolerance"
    )
    if not agreement.passed:
        raise InputError(found)
    return found


def check_latency(bundle: "Bundle", backend: "Backend", *, on_cpu: bool) -> str:
    """Time the real step on two frames the size of a comma 3X's, at the cameras' pace: an idle GPU slows its clock.

    On the CPU the verdict is on CPU time, so that other programs can cause a warning but not a failure.
    """
    import numpy as np

    from selfdrive_e2e.driver import Driver
    from selfdrive_e2e.frames import Frame, FramePair
    from selfdrive_e2e.geometry import Camera
    from selfdrive_e2e.vehicle import VehicleState

    driver = Driver(bundle, backend=backend)
    period_s = 1 / bundle.manifest.rate_hz
    cameras = [Camera.centred(1928, 1208, focal_px) for focal_px in (2648.0, 567.0)]
    pixels = np.random.default_rng(0).integers(0, 256, 1928 * 1208 * 3 // 2, np.uint8)
    wall_s, cpu_s = [], []
    for index in range(max(STEPS, round(bundle.manifest.frame_gap_s / period_s) + 2)):
        time_ns = round(index * period_s * 1e9)
        frames = FramePair(*(Frame.from_nv12(pixels, camera, frame_id=index, time_ns=time_ns) for camera in cameras))
        wall_start_s, cpu_start_s = time.perf_counter(), time.thread_time()
        prediction = driver.step(frames, VehicleState(speed_mps=20.0))
        wall_s.append(time.perf_counter() - wall_start_s)
        cpu_s.append(time.thread_time() - cpu_start_s)
        time.sleep(max(period_s - wall_s[-1], 0.0))
    if not prediction.valid:
        raise InputError(prediction.reason)
    return judge_latency(wall_s, cpu_s if on_cpu else wall_s, period_s)


def judge_latency(wall_s: list[float], own_s: list[float], period_s: float) -> str:
    """`own_s` leaves out the waits for other programs. One slow step drops one frame, and is only a warning."""
    found = (
        f"median {1000 * statistics.median(wall_s):.1f} ms, worst {1000 * max(wall_s):.1f} ms; "
        f"a frame comes every {1000 * period_s:g} ms"
    )
    if (slow := sum(seconds > period_s for seconds in own_s)) > 1:
        raise InputError(f"too slow on {slow} of {len(own_s)} steps: {found}")
    if max(wall_s) > period_s:
        raise Warned(f"{found}. A frame would have been dropped: is something else using this core?")
    return found


def check_cameras(source: "FrameSource", rate_hz: float) -> str:
    """Captures must come, at the model's rate by their own timestamps, and most must be ones that the daemon takes."""
    from selfdrive_e2e.health import capture_fault

    times_ns: list[int] = []
    faults: list[str] = []
    sizes = ""
    deadline_s = time.monotonic() + LISTEN_S
    while len(times_ns) < CAPTURES and time.monotonic() < deadline_s:
        if (capture := source.receive(1 / rate_hz)) is None:
            continue
        times_ns.append(capture.narrow.frame.time_ns)
        faults += filter(None, [capture_fault(capture)])
        sizes = ", ".join(
            f"{name} {each.frame.camera.width}x{each.frame.camera.height}" if each else f"no {name} camera"
            for name, each in (("narrow", capture.narrow), ("wide", capture.wide))
        )
    if len(times_ns) < CAPTURES:
        cause = f"only {len(times_ns)} captures" if times_ns else source.silence()
        raise InputError(f"{cause} in {LISTEN_S:g} s")
    if 2 * len(faults) > CAPTURES:
        raise InputError(f"{sizes}: {faults[-1]}")
    interval_s = statistics.median(later - earlier for earlier, later in itertools.pairwise(times_ns)) / 1e9
    if abs(interval_s * rate_hz - 1) > _RATE_TOLERANCE:
        raise InputError(f"{sizes}: frames are {1000 * interval_s:.0f} ms apart, not {1000 / rate_hz:g}")
    found = f"{sizes}, {(CAPTURES - 1) * 1e9 / max(times_ns[-1] - times_ns[0], 1):.1f} Hz"
    if faults:
        raise Warned(f"{found}; on {len(faults)} of {CAPTURES} captures, {faults[-1]}")
    return found
