"""ZMQ as openpilot's bridge uses it: one socket a service, PUB binds, SUB connects, no topics."""

import contextlib
import math
import socket
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import zmq

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.link import MAX_BURST, BadMessageLog
from selfdrive_e2e.firmware_shims.raw_frames import MAX_MESSAGE_BYTES, decode_raw_frame
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE, Release
from selfdrive_e2e.firmware_shims.services import NARROW_FRAMES, WIDE_FRAMES, zmq_port
from selfdrive_e2e.transport import Capture, Exposure, Pairer

LOOPBACK = "127.0.0.1"
_SEND_QUEUE = 32  # messages held for a slow subscriber
_FRAME_LIMITS = (2, MAX_MESSAGE_BYTES)  # messages queued, and bytes in one
_EVENT_LIMITS = (MAX_BURST, 256 * 2**10)
_AWAY_S = 0.1  # how long a camera takes to fill its queue
_QUIET_S = 0.01
_KEEPALIVE_PROBES = 3  # a second apart
_CONNECT_TIMEOUT_MS = 1000  # left alone, the kernel waits up to a minute between calls to a silent host


@dataclass(frozen=True)
class Endpoints:
    """TCP on openpilot's ports, or with `ipc_dir` one Unix socket a service in that folder."""

    bind: str = LOOPBACK
    peer: str = LOOPBACK
    ipc_dir: Path | None = None
    release: Release = DEFAULT_RELEASE  # of the peer: an address follows from its name for the service

    def address(self, host: str, service: str) -> str:
        name = self.release.wire_name(service)
        return f"ipc://{self.ipc_dir / name}" if self.ipc_dir else f"tcp://{host}:{zmq_port(name)}"


class ZmqBus:
    def __init__(
        self,
        endpoints: Endpoints,
        publishes: Sequence[str],
        subscribes: Sequence[str],
        *,
        limits: tuple[int, int] | None = None,
    ) -> None:
        """`limits`: how many messages each subscriber queues, and the bytes in one. By default, the service's."""
        self._endpoints = endpoints
        self._limits = limits
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._publishers: dict[str, zmq.Socket[bytes]] = {}
        self._subscribers: dict[zmq.Socket[bytes], str] = {}
        self._monitors: dict[zmq.Socket[bytes], zmq.Socket[bytes]] = {}
        self._heard: set[str] = set()
        self._losses = BadMessageLog()
        try:
            for service in publishes:
                self._bind(service)
            for service in subscribes:
                self._subscribe(service)
        except BaseException:
            self.close()
            raise

    def send(self, service: str, data: bytes) -> None:
        self._publishers[service].send(data, copy=False)

    def receive(self, timeout_s: float = 0.0) -> Iterator[tuple[str, bytes]]:
        for service, view in self.receive_views(timeout_s):
            yield service, view.tobytes()

    def receive_views(self, timeout_s: float) -> Iterator[tuple[str, memoryview]]:
        for ready, _ in self._poller.poll(math.ceil(timeout_s * 1000)):
            if ready in self._monitors:
                ready.recv_multipart()
                self._reconnect(self._monitors[ready])
                continue
            with contextlib.suppress(zmq.Again):
                for _ in range(MAX_BURST):
                    yield self._subscribers[ready], ready.recv(zmq.NOBLOCK, copy=False).buffer

    def has_subscribers(self) -> bool:
        """Whether every published service has had a subscriber. What is sent before that is lost."""
        self._heard.update(service for service, publisher in self._publishers.items() if publisher.poll(0))
        return len(self._heard) == len(self._publishers)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _bind(self, service: str) -> None:
        address = self._endpoints.address(self._endpoints.bind, service)
        if self._endpoints.ipc_dir and _is_listening(address.removeprefix("ipc://")):  # ZMQ would take it over
            raise InputError(f"cannot publish {service} on {address}: Address already in use")
        publisher = self._publishers[service] = self._context.socket(zmq.XPUB)  # a PUB that can see its subscribers
        publisher.sndhwm = _SEND_QUEUE
        try:
            publisher.bind(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot publish {service} on {address}: {zmq.strerror(error.errno or 0)}") from error

    def _subscribe(self, service: str) -> None:
        # Not CONFLATE: libzmq aborts the process when such a socket is sent a multipart message.
        subscriber = self._context.socket(zmq.SUB)
        carries_frames = service in (NARROW_FRAMES, WIDE_FRAMES)
        subscriber.rcvhwm, subscriber.maxmsgsize = self._limits or (_FRAME_LIMITS if carries_frames else _EVENT_LIMITS)
        # A subscriber never writes, so without probes it would not notice a peer that lost power and came back.
        subscriber.tcp_keepalive = subscriber.tcp_keepalive_idle = subscriber.tcp_keepalive_intvl = 1
        subscriber.tcp_keepalive_cnt = _KEEPALIVE_PROBES
        subscriber.connect_timeout = _CONNECT_TIMEOUT_MS
        subscriber.subscribe(b"")
        monitor = subscriber.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._subscribers[subscriber], self._monitors[monitor] = service, subscriber
        self._poller.register(subscriber, zmq.POLLIN)
        self._poller.register(monitor, zmq.POLLIN)
        address = self._endpoints.address(self._endpoints.peer, service)
        try:
            subscriber.connect(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot read {service} from {address}: {zmq.strerror(error.errno or 0)}") from error

    def _reconnect(self, subscriber: "zmq.Socket[bytes]") -> None:
        """libzmq hangs up on an oversized message and, unlike after other breaks, does not call again."""
        service = self._subscribers[subscriber]
        self._losses.warn(service, InputError("the connection broke: the peer went away, or sent an oversized message"))
        address = self._endpoints.address(self._endpoints.peer, service)
        with contextlib.suppress(zmq.ZMQError):
            subscriber.disconnect(address)
        subscriber.connect(address)


class ZmqCameras:
    """A frame source that reads raw-frame messages."""

    def __init__(self, endpoints: Endpoints) -> None:
        self._bus = ZmqBus(endpoints, (), (NARROW_FRAMES, WIDE_FRAMES))
        self._pairer = Pairer()
        self._bad_messages = BadMessageLog()
        self._clock_offset_ns = 0
        self._read_at_s = time.monotonic()

    def receive(self, timeout_s: float) -> Capture | None:
        arrived = self._read(timeout_s)
        if arrived and time.monotonic() - self._read_at_s > _AWAY_S:
            # Our queue overflowed meanwhile, so newer frames are waiting at the sender: read until it goes quiet.
            for _ in range(MAX_BURST):
                if not self._read(_QUIET_S):
                    break
        self._read_at_s = time.monotonic()
        return self._pairer.take()

    def _read(self, timeout_s: float) -> bool:
        arrived = False
        for service, data in self._bus.receive_views(timeout_s):
            arrived = True
            try:
                raw = decode_raw_frame(data)
            except InputError as error:
                self._bad_messages.warn(service, error)
                continue
            self._pairer.add(Exposure(raw.frame, raw.end_time_ns), wide=service == WIDE_FRAMES)
            if service == NARROW_FRAMES:
                self._pairer.expects_wide = raw.has_wide
                self._clock_offset_ns = max(raw.frame.time_ns, raw.end_time_ns) - time.monotonic_ns()
        return arrived

    def silence(self) -> str:
        return self._pairer.silence()

    def now_ns(self) -> int:
        """The last frame's time, plus what has passed here since it arrived."""
        return time.monotonic_ns() + self._clock_offset_ns

    def close(self) -> None:
        self._bus.close()


def _is_listening(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe, contextlib.suppress(OSError):
        probe.connect(path)
        return True
    return False
