"""VisionIPC, openpilot's shared-memory transport for frames."""

import logging
import math
import time

import numpy as np
from msgq.visionipc import VisionIpcClient, VisionIpcServer

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import cameras_for_size
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE
from selfdrive_e2e.frames import Frame, FramePair, Plane
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.transport import Capture, Exposure, Pairer

SERVER = "camerad"
NARROW_STREAM, WIDE_STREAM = DEFAULT_RELEASE.streams
CONNECTED = "connected to camerad"
RETRY_S = 1.0  # for cameras that were refused: msgq aborts if camerad ends during a handshake, so those are kept rare

# Video levels, which camerad's frames have, for each full-range one.
_LUMA = bytes(round(16 + level * 219 / 255) for level in range(256))
_CHROMA = bytes(round(128 + (level - 128) * 224 / 255) for level in range(256))

_log = logging.getLogger(__name__)


class VisionIpcCameras:
    """A frame source that reads camerad's buffers in place, and follows camerad through restarts."""

    def __init__(self, streams: tuple[int, int] = DEFAULT_RELEASE.streams) -> None:
        self._narrow, self._wide = streams
        self._pairer = Pairer()
        # Kept for good: each new client would use up one of its ring's few reader slots.
        self._clients = {stream: VisionIpcClient(SERVER, stream, True) for stream in streams}
        self._cameras: dict[int, Camera] = {}  # of the connected streams
        self._refusal, self._retry_at_s = "", 0.0

    def receive(self, timeout_s: float) -> Capture | None:
        if not self._cameras or not all(self._clients[stream].is_connected() for stream in self._cameras):
            self._connect()
        if not self._cameras:
            time.sleep(timeout_s)
            return None
        awaited = self._wide if self._pairer.waits_for_wide else self._narrow
        self._read(awaited, math.ceil(timeout_s * 1000))
        for stream in self._cameras.keys() - {awaited}:
            self._read(stream, 0)
        return self._pairer.take()

    def silence(self) -> str:
        return self._refusal or self._pairer.silence()

    def now_ns(self) -> int:
        return time.monotonic_ns()

    def _connect(self) -> None:
        if time.monotonic() < self._retry_at_s:
            return
        self._pairer.clear()  # connecting unmaps the buffers that these frames view
        self._cameras, self._refusal = {}, ""
        try:
            streams = sorted(self._clients.keys() & VisionIpcClient.available_streams(SERVER, False))
            if self._narrow not in streams:
                raise InputError(f"{SERVER} is not running, or has no narrow road camera")
            self._cameras = {stream: self._open(stream) for stream in streams}
        except InputError as error:
            self._refusal = str(error)
            return
        self._pairer.expects_wide = self._wide in streams
        sizes = " and ".join(f"{camera.width}x{camera.height}" for camera in self._cameras.values())
        _log.info("%s: %s", CONNECTED, sizes)

    def _open(self, stream: int) -> Camera:
        client = self._clients[stream]
        # Up to openpilot 0.10.1, a client that receives while it has no buffers aborts the process.
        if has_buffers := client.connect(False) and client.num_buffers:
            client.recv(0)  # joins the new server's ring, and drops what was announced before now
        if not has_buffers or not client.is_connected():
            raise InputError(f"{SERVER} went away while connecting")
        self._retry_at_s = time.monotonic() + RETRY_S
        cameras = cameras_for_size(client.width, client.height)
        camera = cameras.wide if stream == self._wide else cameras.narrow
        if camera is None:
            raise InputError(f"no known wide camera gives {client.width}x{client.height} frames")
        Frame.from_nv12(np.empty(client.buffer_len, np.uint8), camera, client.stride, client.uv_offset)  # or refuse
        self._retry_at_s = 0.0
        return camera

    def _read(self, stream: int, timeout_ms: int) -> None:
        client = self._clients[stream]
        if (buffer := client.recv(timeout_ms)) is None:
            return
        frame_id, camera = client.frame_id, self._cameras[stream]
        frame = Frame.from_nv12(
            buffer.data, camera, buffer.stride, buffer.uv_offset, frame_id, client.timestamp_sof, full_range=False
        )
        # The server stamps a buffer each time it fills it. Older bindings do not show the stamp.
        exposure = Exposure(frame, client.timestamp_eof, lambda: getattr(buffer, "frame_id", frame_id) == frame_id)
        self._pairer.add(exposure, wide=stream == self._wide)


class VisionIpcSender:
    """Stands in for camerad: serves frames the size of `like`, with padded rows and video levels as on a device."""

    def __init__(self, like: FramePair, buffers: int = 4) -> None:
        self._server = VisionIpcServer(SERVER)
        self._staging: dict[int, tuple[np.ndarray, Frame]] = {}
        for stream, frame in ((NARROW_STREAM, like.narrow), (WIDE_STREAM, like.wide)):
            if frame is not None:
                width, height = frame.camera.width, frame.camera.height
                stride, rows = math.ceil(width / 128) * 128, math.ceil(height / 32) * 32
                data = np.zeros(stride * rows * 3 // 2, np.uint8)
                self._server.create_buffers_with_sizes(stream, buffers, width, height, data.size, stride, stride * rows)
                self._staging[stream] = data, Frame.from_nv12(data, frame.camera, stride, stride * rows)
        self._server.start_listener()

    def send(self, frame: Frame, *, wide: bool) -> None:
        self.send_packed(self.pack(frame, wide=wide), frame.frame_id, frame.time_ns, wide=wide)

    def pack(self, frame: Frame, *, wide: bool) -> Plane:
        """The frame as camerad lays it out. The next call for the same camera overwrites it."""
        data, view = self._staging[WIDE_STREAM if wide else NARROW_STREAM]
        planes = ((frame.y, view.y, _LUMA), (frame.u, view.u, _CHROMA), (frame.v, view.v, _CHROMA))
        for source, target, levels in planes:
            if frame.full_range:
                source = np.frombuffer(source.tobytes().translate(levels), np.uint8).reshape(source.shape)
            target[:] = source
        return data

    def send_packed(self, data: Plane, frame_id: int, time_ns: int, *, wide: bool) -> None:
        self._server.send(WIDE_STREAM if wide else NARROW_STREAM, data, frame_id, time_ns, time_ns)

    def close(self) -> None:
        self._server = None  # its destructor stops the listener and frees the buffers
