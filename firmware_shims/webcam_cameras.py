"""A frame source for one or two webcams, which run at a rate and a phase of their own."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from functools import partial

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.peer_clock import PeerClock
from selfdrive_e2e.firmware_shims.webcam import Shot, Webcam, WebcamStream
from selfdrive_e2e.firmware_shims.webcam_timing import MAX_SKEW_PERIODS, Cadence, Partner
from selfdrive_e2e.transport import Capture, Exposure

MAX_AGE_NS = 250_000_000

_REOPEN_S = 0.2
_SILENT_NS = 100_000_000
_CLOSING_PATIENCE_S = 0.1  # a read from a hung device cannot be interrupted; its thread is left behind
_NARROW, _WIDE = 0, 1

_log = logging.getLogger(__name__)


class WebcamCameras:
    """A thread for each webcam collects its frames, and opens it again after any failure.

    Frames are stamped on `car_clock`, so that they compare with the car's messages. By default that is our own.
    A device that cannot be opened at the start is an InputError.
    """

    def __init__(self, webcams: Sequence[Webcam], rate_hz: float, car_clock: PeerClock | None = None) -> None:
        self._webcams, self._rate_hz, self._clock = webcams, rate_hz, car_clock or PeerClock()
        self._changed = threading.Condition()  # guards all that the threads write
        self._steps: deque[tuple[int, Shot]] = deque(maxlen=3)  # narrow frames, with their IDs
        self._wide: deque[Shot] = deque(maxlen=12)
        self._faults = [""] * len(webcams)
        self._heard_ns = [0] * len(webcams)
        self._crash: Exception | None = None
        self._last_step: tuple[int, Shot] | None = None
        self._cadence: tuple[WebcamStream, Cadence, int] | None = None  # with the ID of its first step
        self._partner = Partner()
        self._refusal = ""
        self._closing = threading.Event()
        self._threads: list[threading.Thread] = []
        try:
            for index, webcam in enumerate(webcams):
                stream = None if webcam.is_pipe() else WebcamStream(webcam, rate_hz)
                thread = threading.Thread(target=self._run, args=(index, stream), name=str(webcam.path), daemon=True)
                thread.start()
                self._threads.append(thread)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout_s: float) -> Capture | None:
        with self._changed:
            found = self._changed.wait_for(self._take, timeout_s)
            if self._crash:
                raise self._crash
        if found is None:
            return None
        try:
            capture = self._decode(*found)
        except InputError as error:
            self._refusal = str(error)
            return None
        self._refusal = ""
        return capture

    def silence(self) -> str:
        with self._changed:
            for webcam, fault, heard_ns in zip(self._webcams, self._faults, self._heard_ns, strict=True):
                if fault or time.monotonic_ns() - heard_ns > _SILENT_NS:
                    return fault or f"no frames from webcam {webcam.path}"
        return self._refusal or "webcam frames are lost, or do not pair"

    def now_ns(self) -> int:
        return self._clock.now_ns()

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join(_CLOSING_PATIENCE_S)

    def _take(self) -> tuple[int, list[Shot]] | None:
        """The newest step that has all its frames. Older ones are forgotten."""
        for position, (frame_id, narrow) in reversed(list(enumerate(self._steps))):
            shots = [narrow]
            if len(self._webcams) > _WIDE:
                if not self._wide:
                    return None
                times_ns = [shot.time_ns for shot in self._wide]
                index = self._partner.choose(narrow.time_ns, times_ns, 1e9 / self._wide[-1].stream.fps)
                if index is None:
                    continue
                shots.append(self._wide[index])
            for _ in range(position + 1):
                self._steps.popleft()
            return frame_id, shots
        return None

    def _decode(self, frame_id: int, shots: list[Shot]) -> Capture:
        if time.monotonic_ns() - shots[_NARROW].time_ns > MAX_AGE_NS:
            raise InputError(f"webcam {self._webcams[_NARROW].path}: frames are over {MAX_AGE_NS / 1e9:g} s late")
        offset_ns = self._clock.offset_ns
        frames = [shot.stream.decode(shot, frame_id, max(shot.time_ns + offset_ns, 0)) for shot in shots]
        narrow, *wide = (Exposure(frame, frame.time_ns) for frame in frames)  # V4L2 gives one time for a frame
        max_skew_ns = round(MAX_SKEW_PERIODS * 1e9 / shots[-1].stream.fps)
        return Capture(narrow, wide[0] if wide else None, max_skew_ns=max_skew_ns)

    def _run(self, index: int, stream: WebcamStream | None) -> None:
        webcam = self._webcams[index]
        while not self._closing.is_set() or stream:  # one that is open is closed by reading it
            try:
                stream = stream or WebcamStream(webcam, self._rate_hz)
                stream.read(partial(self._deliver, index), self._closing.is_set)
            except InputError as error:
                with self._changed:
                    self._faults[index] = str(error)
            except Exception as error:  # a dead reader must end the daemon, not pass for a silent camera
                with self._changed:
                    self._crash = error
                return
            stream = None
            self._closing.wait(_REOPEN_S)

    def _deliver(self, index: int, shot: Shot) -> None:
        if self._faults[index] or not self._heard_ns[index]:
            _log.info("reading webcam %s: %s", self._webcams[index].path, shot.stream.description)
        with self._changed:
            self._faults[index], self._heard_ns[index] = "", time.monotonic_ns()
            if index == _WIDE:
                self._wide.append(shot)
            elif (frame_id := self._frame_id(shot)) is not None:
                self._last_step = frame_id, shot
                self._steps.append(self._last_step)
            self._changed.notify()

    def _frame_id(self, shot: Shot) -> int | None:
        """IDs count the policy's steps, and run on while the webcam is unplugged."""
        if self._cadence is None or self._cadence[0] is not shot.stream:
            first_id = 0
            if self._last_step:
                last_id, last = self._last_step
                first_id = last_id + max(round((shot.time_ns - last.time_ns) / 1e9 * self._rate_hz), 1)
            self._cadence = shot.stream, Cadence(shot.stream.fps, self._rate_hz), first_id
        _, cadence, first_id = self._cadence
        step = cadence.step_number(shot.time_ns)
        return None if step is None else (first_id + step) % 2**32
