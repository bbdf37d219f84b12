"""A frame source that decodes the HEVC streams of openpilot's bridge, each in a thread of its own."""

import logging
import threading
import time
from collections import deque
from contextlib import ExitStack, closing

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.hevc_stream import HevcStream, VideoPacket, read_packet
from selfdrive_e2e.firmware_shims.link import BadMessageLog
from selfdrive_e2e.firmware_shims.peer_clock import CarClock, PeerClock
from selfdrive_e2e.firmware_shims.services import VIDEO
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqBus
from selfdrive_e2e.transport import Capture, Exposure, Pairer

SERVICES = VIDEO
MAX_BACKLOG = 32  # packets; a device sends a key frame every 20 or 30
MAX_PACKET_BYTES = 4 * 2**20  # a device's key frames reach 300 kB
MAX_DELAY_NS = 250_000_000  # from the encoder to a decoded picture, beyond the link's least delay

_KEPT = 3  # of a backlog's pictures: enough to pair with a camera that is two behind
_POLL_S = 0.05
_CLOCK_PATIENCE_NS = 1_000_000_000

_log = logging.getLogger(__name__)


class _Receiver:
    """One camera's socket and decoder."""

    def __init__(self, endpoints: Endpoints, service: str, *, wide: bool) -> None:
        self.service, self.wide = service, wide
        self.clock = PeerClock()
        self.fault = ""
        self._bus = ZmqBus(endpoints, (), (service,), limits=(MAX_BACKLOG, MAX_PACKET_BYTES))
        self._stream = HevcStream(wide=wide)
        self._bad_messages = BadMessageLog()

    def read(self) -> list[VideoPacket]:
        """What has arrived, from its last key frame on: no newer picture depends on a packet before that."""
        backlog: deque[VideoPacket] = deque(maxlen=MAX_BACKLOG)
        for _, message in self._bus.receive(_POLL_S):
            try:
                packet = read_packet(message, wide=self.wide)
            except InputError as error:  # if it stood for a packet, the next one's number shows the loss
                self._bad_messages.warn(self.service, error)
                continue
            self.clock.observe(packet.sent_ns, time.monotonic_ns())
            if packet.key:
                backlog.clear()
            backlog.append(packet)
        return list(backlog)

    def decode(self, packets: list[VideoPacket]) -> list[Exposure]:
        """Decode them all, and return the newest pictures."""
        newest = deque(((packet, self._stream.decode(packet)) for packet in packets), maxlen=_KEPT)
        oldest_ns = self.clock.now_ns() - MAX_DELAY_NS
        late = f"pictures are over {MAX_DELAY_NS / 1e9:g} s late: the network or the decoder is too slow"
        self.fault = self._stream.fault or (late if packets[-1].sent_ns < oldest_ns else "")
        return [exposure for packet, exposure in newest if exposure and packet.sent_ns >= oldest_ns]

    def close(self) -> None:
        self._bus.close()


class HevcCameras:
    """The rig has a wide camera from that stream's first packet on; if it then stops, that is a fault."""

    def __init__(self, endpoints: Endpoints, services: tuple[str, str] = SERVICES) -> None:
        self._pairer = Pairer()
        self._changed = threading.Condition()  # guards the pairer and the crash
        self._crash: Exception | None = None
        self._closing = threading.Event()
        with ExitStack() as stack:
            self._car_clock = stack.enter_context(closing(CarClock(endpoints)))
            self._receivers = [
                stack.enter_context(closing(_Receiver(endpoints, service, wide=wide)))
                for service, wide in zip(services, (False, True), strict=True)
            ]
            for receiver in self._receivers:
                thread = threading.Thread(target=self._run, args=(receiver,), name=receiver.service, daemon=True)
                thread.start()
                stack.callback(thread.join)
                stack.callback(self._closing.set)
            self._resources = stack.pop_all()

    def receive(self, timeout_s: float) -> Capture | None:
        with self._changed:
            capture = self._changed.wait_for(self._pairer.take, timeout_s)
            if self._crash:
                raise self._crash
        return capture

    def silence(self) -> str:
        for receiver in self._receivers:
            if fault := receiver.fault:
                return f"{receiver.service}: {fault}"
        with self._changed:
            return self._pairer.silence()

    def now_ns(self) -> int:
        """By `carState`, which is small and so comes quickest; by the video while there is no `carState`."""
        car, video = self._car_clock, self._receivers[0].clock
        if car.heard_ns is None or (video.heard_ns or 0) - car.heard_ns > _CLOCK_PATIENCE_NS:
            return video.now_ns()
        return car.now_ns()

    def close(self) -> None:
        self._resources.close()

    def _run(self, receiver: _Receiver) -> None:
        try:
            while not self._closing.is_set():
                if packets := receiver.read():
                    self._take_in(receiver, packets)
        except Exception as error:  # a dead decoder must end the daemon, not pass for a silent camera
            with self._changed:
                self._crash = error

    def _take_in(self, receiver: _Receiver, packets: list[VideoPacket]) -> None:
        if receiver.wide and not self._pairer.expects_wide:
            _log.info("%s has started: frames now come in pairs", receiver.service)
            with self._changed:
                self._pairer.expects_wide = True
        exposures = receiver.decode(packets)
        with self._changed:
            for exposure in exposures:
                self._pairer.add(exposure, wide=receiver.wide)
            self._changed.notify()
