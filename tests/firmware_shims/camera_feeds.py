"""Live senders for the camera tests: openpilot's encoder, a webcam on a named pipe, and a car with its own clock."""

import contextlib
import functools
import threading
import time
from fractions import Fraction

import av
import numpy as np

from selfdrive_e2e.firmware_shims.car_side import Reply, vehicle_events
from selfdrive_e2e.firmware_shims.daemon_process import PATIENCE_S
from selfdrive_e2e.firmware_shims.hevc_encoder import HevcEncoder
from selfdrive_e2e.firmware_shims.schema import decode_event, encode_event
from selfdrive_e2e.firmware_shims.services import PUBLISHED
from selfdrive_e2e.vehicle import VehicleState
from tests.firmware_shims.rig import CAMERAS, PERIOD_NS, picture

KEY_INTERVAL = 6
WEBCAM_SIZE = (160, 96)


def until(attempt):
    """The first result that is not None or false."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := attempt()):
        assert time.monotonic() < deadline_s, "waited in vain"
    return result


def luma_of(number, wide=False):
    return (60 if wide else 120) + 10 * (number % KEY_INTERVAL)


@functools.cache
def flat_video(camera=CAMERAS.narrow, wide=False):
    """One key interval, in which a picture's brightness tells its place."""
    frames = [picture(camera, luma_of(number, wide)) for number in range(KEY_INTERVAL)]
    encoder = HevcEncoder(frames[0], KEY_INTERVAL, x265="qp=10")
    return [fields for frame in frames for fields in encoder.encode(frame)]


def video_event(number, video=None, *, wide=False, sent_ns=0, start_ns=None, index=None, **changes):
    """Packet `number` of an endless stream that repeats `video`."""
    video = video or flat_video(wide=wide)
    fields = {**video[number % len(video)], **changes}
    start_ns = number * PERIOD_NS if start_ns is None else start_ns
    times = {"timestampSof": start_ns, "timestampEof": start_ns + 15_000_000}
    numbers = {"encodeId": number, "frameId": number + 2, "len": len(fields["data"])}
    fields["idx"] = {**fields["idx"], **times, **numbers, **(index or {})}
    return encode_event("wideRoadEncodeData" if wide else "roadEncodeData", sent_ns, fields)


class LiveCar:
    """Sends the car's state on a clock of its own, and collects the daemon's replies."""

    def __init__(self, bus, offset_ns=0):
        self.bus, self.offset_ns = bus, offset_ns
        self._partial = {}

    def now_ns(self):
        return time.monotonic_ns() + self.offset_ns

    def exchange(self, duration_s, stamp_ns=None):
        for service, data in vehicle_events(VehicleState(speed_mps=20.0), stamp_ns or self.now_ns()).items():
            self.bus.send(service, data)
        time.sleep(duration_s)
        for service, data in self.bus.receive():
            self._partial.setdefault(decode_event(data)[1].logMonoTime, {})[service] = data
        whole = [key for key, messages in self._partial.items() if len(messages) == len(PUBLISHED)]
        return [Reply(self._partial.pop(key)) for key in whole]


def open_nut(file, codec, pixel_format, size=WEBCAM_SIZE):
    """A container to write to, and its stream, with times in microseconds as from V4L2."""
    container = av.open(file, "w", format="nut", container_options={"flush_packets": "1"})
    stream = container.add_stream(codec, rate=30, width=size[0], height=size[1], pix_fmt=pixel_format)
    stream.time_base = stream.codec_context.time_base = Fraction(1, 10**6)
    stream.codec_context.thread_count = 1
    stream.codec_context.qmin = stream.codec_context.qmax = 2
    return container, stream


def encoded(stream, frame, time_ns):
    frame.pts, frame.time_base = time_ns // 1000, Fraction(1, 10**6)
    (packet,) = stream.encode(frame)
    return packet


class PipedWebcam:
    """While entered, it is plugged in: frame n has luma 40 + n % 180, and is stamped `start_ns` + n / 30 s."""

    def __init__(self, path, start_ns=None, lost=lambda number: False):
        self.path, self.lost = path, lost
        self.start_ns = start_ns or time.monotonic_ns()
        self._unplugged = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._unplugged.set()
        self._thread.join(PATIENCE_S)

    def number_of(self, frame, offset_ns=0):
        """Which frame this is by its time, having checked that by its pixels."""
        number = round((frame.time_ns - offset_ns - self.start_ns) * 30e-9)
        assert frame.y[0, 0] == 40 + number % 180
        return number

    def _run(self):
        # Python opens the pipe, because PyAV would hold the GIL while it waited for a reader.
        with contextlib.suppress(BrokenPipeError, av.FFmpegError), self.path.open("wb", buffering=0) as pipe:
            self._write(pipe)  # the reader may stop first

    def _write(self, pipe):
        container, stream = open_nut(pipe, "rawvideo", "nv12")
        pixels = np.full((WEBCAM_SIZE[1] * 3 // 2, WEBCAM_SIZE[0]), 128, np.uint8)
        with container:
            container.start_encoding()
            number = round((time.monotonic_ns() - self.start_ns) * 30e-9)
            while True:
                number += 1
                time_ns = self.start_ns + round(number * 1e9 / 30)
                if self._unplugged.wait(max(time_ns - time.monotonic_ns(), 0) / 1e9):
                    return
                pixels[: WEBCAM_SIZE[1]] = 40 + number % 180
                if not self.lost(number):
                    container.mux(encoded(stream, av.VideoFrame.from_ndarray(pixels, format="nv12"), time_ns))
