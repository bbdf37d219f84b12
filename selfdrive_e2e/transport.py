"""What the loop needs from the outside world: a frame source, a vehicle feed and a publisher."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.prediction import Outputs, Prediction
from selfdrive_e2e.vehicle import VehicleState

CAMERA_TIMEOUT_S = 0.175  # the default: two dropped frames pass, and a third does not
MAX_CAMERA_SKEW_NS = 18_000_000  # half a metre of motorway; stock modeld only logs a skew
SAME_MOMENT_NS = 25_000_000  # half a period: frames any further apart belong to different pairs


@dataclass(frozen=True)
class Exposure:
    """One camera's frame, as it arrived."""

    frame: Frame
    end_time_ns: int  # the end of read-out; `frame.time_ns` is its start
    intact: Callable[[], bool] = lambda: True  # false once the sender has reused the frame's memory


@dataclass(frozen=True)
class Capture:
    """The exposures of one moment."""

    narrow: Exposure
    wide: Exposure | None
    max_skew_ns: int = MAX_CAMERA_SKEW_NS  # more only for cameras that share no trigger

    @property
    def frames(self) -> FramePair:
        return FramePair(self.narrow.frame, self.wide.frame if self.wide else None)

    def intact(self) -> bool:
        return self.narrow.intact() and (self.wide is None or self.wide.intact())


@dataclass(frozen=True)
class Report:
    """One prediction, with what a consumer needs to judge it."""

    prediction: Prediction
    end_of_frame_ns: int
    frame_drop_percent: float
    execution_time_s: float
    carried_leads: Outputs | None = None  # to publish if the prediction has no outputs

    @property
    def odometry_valid(self) -> bool:
        return self.prediction.valid


class FrameSource(Protocol):
    def receive(self, timeout_s: float) -> Capture | None:
        """The newest whole capture, good until the next call. May return None before the time is up."""

    def silence(self) -> str:
        """Why there is no capture."""

    def now_ns(self) -> int:
        """The time on the clock that stamps the frames, which need not be ours."""


class VehicleFeed(Protocol):
    def update(self) -> None:
        """Take in what has arrived, without waiting."""

    def state(self, time_ns: int) -> VehicleState: ...

    def fault(self, time_ns: int) -> str:
        """What is wrong with the car's data for a frame taken at `time_ns`; empty if nothing is."""


class Publisher(Protocol):
    def publish(self, report: Report, time_ns: int) -> None: ...


class Pairer:
    """Matches two cameras' exposures by time. It hands out the newest match and forgets all before it."""

    def __init__(self) -> None:
        self.expects_wide = False
        # Three each lets one camera's frames arrive up to two periods behind the other's.
        self._narrow: deque[Exposure] = deque(maxlen=3)
        self._wide: deque[Exposure] = deque(maxlen=3)
        self._arrivals: deque[bool] = deque(maxlen=4)  # for frames after the last pair, whether each was wide

    def add(self, exposure: Exposure, *, wide: bool) -> None:
        (self._wide if wide else self._narrow).append(exposure)
        self._arrivals.append(wide)

    def clear(self) -> None:
        self._narrow.clear()
        self._wide.clear()
        self._arrivals.clear()

    def take(self) -> Capture | None:
        if self._narrow and not self.expects_wide:
            capture = Capture(self._narrow[-1], None)
            self.clear()
            return capture
        for narrow in reversed(self._narrow):
            gaps_ns = [abs(wide.frame.time_ns - narrow.frame.time_ns) for wide in self._wide]
            if gaps_ns and min(gaps_ns) <= SAME_MOMENT_NS:
                capture = Capture(narrow, self._wide[gaps_ns.index(min(gaps_ns))])
                for queue, taken in ((self._narrow, capture.narrow), (self._wide, capture.wide)):
                    while queue.popleft() is not taken:
                        pass
                self._arrivals.clear()
                self._arrivals.extend([False] * len(self._narrow) + [True] * len(self._wide))
                return capture
        return None

    @property
    def waits_for_wide(self) -> bool:
        """Whether the next pair is more likely to be completed by the wide camera than by the narrow one."""
        if not (self.expects_wide and self._narrow):
            return False
        return not self._wide or self._wide[-1].frame.time_ns < self._narrow[-1].frame.time_ns

    def silence(self) -> str:
        if not self._arrivals:
            return "no frames from the cameras"
        if len(set(self._arrivals)) == 2:
            return "the cameras are out of sync: their frames do not pair"
        return f"no frames from the {'narrow' if self._arrivals[0] else 'wide'} camera"
