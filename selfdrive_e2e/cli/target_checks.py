"""What `doctor` measures. A check returns what it found, and raises `InputError` if the target fails it."""

import itertools
import statistics
import time
from contextlib import nullcontext
from typing import TYPE_CHECKING

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims import scheduling
from selfdrive_e2e.firmware_shims.device import on_comma_device

if TYPE_CHECKING:
    from selfdrive_e2e.backends import Backend
    from selfdrive_e2e.bundle import Bundle
    from selfdrive_e2e.transport import FrameSource

STEPS = 40  # enough for odometry to have run several times, and to be in use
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
        f"{agreement.lateral_accel_mps2:.2g} m/s^2 from {bundle.manifest.reference_source}'s steering "
        f"on {len(bundle.reference)} stored steps; "
        f"the worst output, {agreement.worst_output}, is off by {agreement.worst_share:.0%} of its tolerance"
    )
    if not agreement.passed:
        raise InputError(found)
    return found


def check_core(core: int | None) -> str:
    """Whether the daemon could be pinned there now, and whom it would meet."""
    if core is None:
        raise Skipped("only Linux pins the daemon to a core")
    if scheduling.is_offline(core):
        advice = "touch the screen, or start the car" if on_comma_device() else "bring it online"
        raise Warned(f"core {core} is offline, so the loop cannot be timed there: {advice}, and run this again")
    with scheduling.pinned_to(core) as problem:
        if problem:
            raise Warned(f"the daemon would not be pinned to core {core}: {problem}")
    if danger := scheduling.danger_of(core):
        raise InputError(danger)
    share = scheduling.share_taken(core)
    return f"{core}, where openpilot's own processes come first and take about {share:.0%}" if share else str(core)


def check_latency(bundle: "Bundle", backend: "Backend", *, on_cpu: bool, core: int | None = None) -> str:
    """Time the daemon's whole loop on `core`, at ordinary priority so that a running daemon is never held up.

    On the CPU the verdict is on CPU time, so that other programs can cause a warning but not a failure.
    """
    from selfdrive_e2e.firmware_shims.moving_road import MovingRoad
    from selfdrive_e2e.firmware_shims.rehearsal import rehearse

    period_s, road = 1 / bundle.manifest.rate_hz, MovingRoad()
    frames = max(STEPS, round(bundle.manifest.frame_gap_s / period_s) + 2)
    with nullcontext("") if core is None else scheduling.pinned_to(core) as problem:
        laps = rehearse(bundle, backend, road, frames)
    wall_s, odometry_s = [lap.wall_s for lap in laps], max(lap.odometry_s for lap in laps)
    work = f"the whole loop, with up to {1000 * odometry_s:.1f} ms of odometry"
    if core is not None and scheduling.is_offline(core):  # a device's other cores are far slower, and prove nothing
        raise Warned(f"not judged, as core {core} is offline. On another, {_figures(wall_s)} for {work}")
    own_s = [lap.cpu_s for lap in laps] if on_cpu else wall_s
    if core is None or problem:
        return judge_latency(wall_s, own_s, period_s, work=f"{work}, unpinned")
    return judge_latency(wall_s, own_s, period_s, scheduling.share_taken(core), f"{work}, on core {core}")


def judge_latency(
    wall_s: list[float], own_s: list[float], period_s: float, share_taken: float = 0.0, work: str = "a step"
) -> str:
    """`own_s` leaves out the waits for other programs. One slow step drops one frame, and is only a warning."""
    budget_s = period_s * (1 - share_taken)
    found = f"{_figures(wall_s)} for {work}; a frame comes every {1000 * period_s:g} ms"
    found += f", of which openpilot leaves {1000 * budget_s:.0f}" if share_taken else ""
    if (slow := sum(seconds > budget_s for seconds in own_s)) > 1:
        raise InputError(f"too slow on {slow} of {len(own_s)} steps: {found}")
    if max(wall_s) > period_s:
        raise Warned(f"{found}. A frame would have been dropped: is something else using this core?")
    return found


def _figures(wall_s: list[float]) -> str:
    return f"median {1000 * statistics.median(wall_s):.1f} ms, worst {1000 * max(wall_s):.1f} ms"


def check_cameras(source: "FrameSource", rate_hz: float) -> str:
    """Captures must come, at the model's rate by their own timestamps, and most must be ones that the daemon takes."""
    from selfdrive_e2e.stream_check import capture_fault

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
