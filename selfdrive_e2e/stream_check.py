"""Judge the stream of captures by its frame IDs and times. One invalid message raises an alert, so a slip passes."""

from collections import deque

from selfdrive_e2e.transport import Capture

MAX_SLIP_FRAMES = 2  # dropped, or out of sync, in a row
MAX_DROPPED_SHARE = 0.3  # of the last second's frames; openpilot wants 16 messages a second on average
DROP_FILTER_S = 10.0  # openpilot's threshold of 20% assumes this filter, and the next two numbers
MAX_COUNTED_DROPS = 10
WARM_UP_STEPS = 10

OVERWRITTEN = "a frame was overwritten before it had been read"


def skew_fault(capture: Capture) -> str:
    if capture.wide and abs(capture.wide.frame.time_ns - capture.narrow.frame.time_ns) > capture.max_skew_ns:
        return f"the cameras are out of sync by over {capture.max_skew_ns / 1e6:g} ms"
    return ""


def capture_fault(capture: Capture) -> str:
    """What is wrong with this capture, taken alone; empty if nothing is."""
    return skew_fault(capture) or ("" if capture.intact() else OVERWRITTEN)


class StreamCheck:
    """Is shown every capture. Its attributes are about the last one; a fault is empty if there is none."""

    def __init__(self, rate_hz: float) -> None:
        self.dropped = 0
        self.restart = self.skew_fault = self.drop_fault = ""
        self._filter_gain = 1 / (1 + DROP_FILTER_S * rate_hz)
        self._drops_per_frame = 0.0
        self._second = max(round(rate_hz), 1)
        self._missing: deque[bool] = deque(maxlen=self._second)  # for each of the latest frame IDs
        self._captures = self._skewed = self._frame_id = self._time_ns = 0

    @property
    def drop_percent(self) -> float:
        return 100 * self._drops_per_frame / (1 + self._drops_per_frame)

    def saw(self, capture: Capture) -> None:
        frame = capture.narrow.frame
        # When time goes back too, the driver notices by itself.
        restarted = self._captures and frame.frame_id < self._frame_id and frame.time_ns > self._time_ns
        self.restart = "the camera restarted: its frame IDs went back" if restarted else ""
        self.dropped = max(frame.frame_id - self._frame_id - 1, 0) if self._captures else 0
        self._captures, self._frame_id, self._time_ns = self._captures + 1, frame.frame_id, frame.time_ns
        if self._captures > WARM_UP_STEPS:
            self._drops_per_frame += (min(self.dropped, MAX_COUNTED_DROPS) - self._drops_per_frame) * self._filter_gain

        # A long hole is one fault, which is over when frames come again.
        hole = self.dropped > MAX_SLIP_FRAMES
        self._missing.extend([False] if hole else [True] * self.dropped + [False])
        chronic = sum(self._missing) > MAX_DROPPED_SHARE * self._second
        self.drop_fault = "too many frames were dropped" if hole or chronic else ""

        skew = skew_fault(capture)
        self._skewed = self._skewed + 1 if skew else 0
        self.skew_fault = skew if self._skewed > MAX_SLIP_FRAMES else ""
