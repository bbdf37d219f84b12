"""Tell the time on another machine's monotonic clock, from the stamps on what it sends."""

import threading
import time

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import MAX_TIME_NS
from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus

MAX_DRIFT = 1e-3  # NTP slews a clock by up to 500 ppm, and may do so at both ends
MAX_SILENCE_NS = 250_000_000

_POLL_S = 0.05


class PeerClock:
    """Delay only makes a stamp look older, so the message that came quickest gives the best offset.

    The estimate is behind the peer by that message's delay. It rises at once, and sinks no faster than clocks drift.
    It starts again when the stamps go back or pause, since the peer may have rebooted or slept.
    Until the first stamp it is our own clock. One thread may observe while others read.
    """

    def __init__(self) -> None:
        self.offset_ns = 0  # the peer's time minus ours
        self.heard_ns: int | None = None  # our time at the last stamp
        self._stamp_ns = 0

    def observe(self, stamp_ns: int, arrival_ns: int) -> None:
        offset_ns = stamp_ns - arrival_ns
        if self.heard_ns is not None and stamp_ns >= self._stamp_ns and arrival_ns - self.heard_ns <= MAX_SILENCE_NS:
            offset_ns = max(offset_ns, self.offset_ns - round((arrival_ns - self.heard_ns) * MAX_DRIFT))
        self.offset_ns, self.heard_ns, self._stamp_ns = offset_ns, arrival_ns, stamp_ns

    def now_ns(self) -> int:
        return max(time.monotonic_ns() + self.offset_ns, 0)


class CarClock(PeerClock):
    """Follows the stamps on a ZMQ peer's `carState`.

    It has a socket and a thread of its own, because the loop reads its messages up to a frame after they arrive.
    """

    def __init__(self, endpoints: Endpoints) -> None:
        super().__init__()
        self._bus = ZmqBus(endpoints, (), ("carState",))
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._listen, name="car clock", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._bus.close()

    def _listen(self) -> None:
        while not self._closing.is_set():
            for _, data in self._bus.receive(_POLL_S):
                arrival_ns = time.monotonic_ns()
                try:
                    service, event = decode_event(data)
                except InputError:  # the loop reads the same message, and logs it
                    continue
                if service == "carState" and event.logMonoTime < MAX_TIME_NS:
                    self.observe(event.logMonoTime, arrival_ns)
