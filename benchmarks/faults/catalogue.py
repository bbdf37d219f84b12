"""Every fault: how to cause it, and what the daemon must do about it. docs/faults.md has the same list in words."""

import math
import signal
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from selfdrive_e2e.benchmarks.faults.saboteur import HANG_U, NAN_V, NO_ROAD_V
from selfdrive_e2e.benchmarks.faults.track import (
    CAMERAS,
    OTHER_CAMERAS,
    PERIOD_NS,
    PERIOD_S,
    Moment,
    Track,
    Transport,
    tint,
)
from selfdrive_e2e.firmware_shims.raw_frames import MAX_MESSAGE_BYTES, RawFrame, encode_raw_frame
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.firmware_shims.services import NARROW_FRAMES, WIDE_FRAMES
from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.geometry import Camera

Injection = Callable[[Track], Moment]  # the next moment, spoiled
Change = Callable[[Track, Frame], Frame | None]

NO_FRAMES, OVERRAN = "no frames from the", "the model overran"
_MSGQ: tuple[Transport, ...] = ("msgq",)
_ZMQ: tuple[Transport, ...] = ("zmq",)


@dataclass(frozen=True)
class Fault:
    name: str
    inject: Injection
    cause: str  # is in exactly one line of the log
    consequence: str = ""  # may be in another
    hidden_s: float = 0.0  # for so long after its injection, the fault is no different from health
    timed: bool = False  # it is noticed on the daemon's clock, not in a frame
    once: bool = False  # an event, not a condition
    resets: bool | None = None  # whether the history must be dropped, or must be kept
    exit_status: int | None = None
    transports: tuple[Transport, ...] = ("msgq", "zmq")


def _cameras(narrow: Change | None = None, wide: Change | None = None) -> Injection:
    def inject(track: Track) -> Moment:
        moment = track.next_moment()
        if narrow and moment.narrow:
            moment.narrow = narrow(track, moment.narrow)
        if wide and moment.wide:
            moment.wide = wide(track, moment.wide)
        return moment

    return inject


def _nothing(track: Track, frame: Frame) -> None:
    return None


def _last_picture(name: str) -> Change:
    return lambda track, frame: replace(frame, y=getattr(track.last_sent, name).y)


def _dark(noise_levels: float) -> Change:
    return lambda _, frame: replace(frame, y=_dark_luma(frame.camera, noise_levels, frame.frame_id % 2))


def _bright(track: Track, frame: Frame) -> Frame:
    return replace(frame, y=_dark_luma(frame.camera, 4, frame.frame_id % 2) + 170)


@cache
def _dark_luma(camera: Camera, noise_levels: float, seed: int) -> Plane:
    noise = np.random.default_rng(seed).standard_normal((camera.height, camera.width), np.float32)
    return (16 + noise_levels * (1 + noise)).clip(0, 255).astype(np.uint8)


def _late(by_ms: int) -> Change:
    return lambda _, frame: replace(frame, time_ns=frame.time_ns + by_ms * 10**6)


def _cue(plane: str, level: Callable[[Track], int]) -> Injection:
    def colour(track: Track, frame: Frame) -> Frame:
        planes: dict[str, Any] = {plane: tint(frame.camera, level(track))}
        return replace(frame, **planes)

    return _cameras(colour)


def _restart(track: Track) -> Moment:
    track.restart_cameras()
    track.frame_id = 0
    return track.next_moment()


def _resize(track: Track) -> Moment:
    track.cameras = OTHER_CAMERAS if track.cameras == CAMERAS else CAMERAS
    return track.next_moment()


def _overwrite(track: Track) -> Moment:
    """While the model works on one frame, the camera goes once round its buffers."""
    track.send(_cue("u", lambda _: track.saboteur.slow_u(PERIOD_S))(track))
    time.sleep(PERIOD_S / 5)
    for _ in range(3):
        track.send(track.next_moment())
    return track.next_moment()


def _drop(track: Track) -> Moment:
    track.next_moment()
    return track.next_moment()


def _repeat(track: Track) -> Moment:
    assert track.last_sent
    return track.last_sent


def _rewind(track: Track) -> Moment:
    track.time_ns -= 4 * PERIOD_NS
    return track.next_moment()


def _event(service: str, spoil: Callable[[Track, bytes], bytes | None]) -> Injection:
    def inject(track: Track) -> Moment:
        moment = track.next_moment()
        if (data := spoil(track, moment.messages.pop(service))) is not None:
            moment.messages[service] = data
        return moment

    return inject


def _fields(service: str, **fields: object) -> Injection:
    return _event(service, lambda track, _: encode_event(service, track.time_ns, fields))


def _raw_frame(service: str, spoil: Callable[[bytes], bytes]) -> Injection:
    def inject(track: Track) -> Moment:
        moment = (_cameras(wide=_nothing) if service == WIDE_FRAMES else _cameras(_nothing))(track)
        moment.messages[service] = spoil(encode_raw_frame(RawFrame(moment.rig.narrow, track.time_ns, True)))
        return moment

    return inject


def _take_ring(track: Track) -> Moment:
    from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus  # Linux only

    track.stack.enter_context(closing(MsgqBus(["modelV2"], [])))
    return track.next_moment()


def _terminate(track: Track) -> Moment:
    track.car.daemon.process.send_signal(signal.SIGTERM)
    return track.next_moment()


_JUNK = np.random.default_rng(0).bytes(80_000)  # nearly the most that msgq will put in one of the small rings

# fmt: off
FAULTS = (
    Fault("both cameras stall", _cameras(_nothing, _nothing), f"{NO_FRAMES} cameras", timed=True),
    Fault("narrow camera stalls", _cameras(narrow=_nothing), f"{NO_FRAMES} narrow camera", timed=True),
    Fault("wide camera stalls", _cameras(wide=_nothing), f"{NO_FRAMES} wide camera", timed=True),
    Fault("narrow camera freezes", _cameras(narrow=_last_picture("narrow")), "narrow camera is frozen", resets=True),
    Fault("wide camera freezes", _cameras(wide=_last_picture("wide")), "wide camera is frozen", resets=True),
    Fault("narrow camera goes black", _cameras(narrow=_dark(0)), "narrow camera is black", resets=True),
    Fault("wide lens is covered", _cameras(wide=_dark(8)), "wide camera is black", resets=True),
    Fault("narrow lens is whited out", _cameras(narrow=_bright), "narrow camera is blind", hidden_s=0.5, resets=True),
    Fault("cameras restart", _restart, "the camera restarted", NO_FRAMES, timed=True, once=True, resets=True),
    Fault("cameras change size", _resize, "camera changed its size", NO_FRAMES, timed=True, once=True, resets=True),
    Fault("cameras 22 ms out of sync", _cameras(wide=_late(22)), "out of sync by over", hidden_s=0.1, resets=False),
    Fault("cameras 1 s out of sync", _cameras(wide=_late(1000)), "their frames do not pair", timed=True),
    Fault("buffer is overwritten", _overwrite, "overwritten", timed=True, once=True, resets=True, transports=_MSGQ),
    Fault("every other frame drops", _drop, "too many frames were dropped", ": 1 missing", hidden_s=0.35),
    Fault("frame repeats", _repeat, "repeated frame", resets=False),
    Fault("frames go back in time", _rewind, "went back in time", once=True, resets=True),
    Fault("carState goes stale", _event("carState", lambda *_: None), "carState is stale", hidden_s=0.2, resets=False),
    Fault("carState holds NaN", _fields("carState", vEgo=math.nan), "carState holds a non-finite", resets=False),
    Fault("calibration is absurd", _fields("liveCalibration", rpyCalib=[0, 2, 0]), "impossible angle", resets=False),
    Fault("calibration jumps", _fields("liveCalibration", rpyCalib=[0, 0.1, 0]), "calibration jumped", resets=True),
    Fault("event is truncated", _event("carState", lambda _, data: data[:-8]),
          "ignored a message on carState: damaged", "carState cannot be read", resets=False),
    Fault("event is garbage", _event("liveCalibration", lambda *_: _JUNK[:64]),
          "ignored a message on liveCalibration", "liveCalibration cannot be read", resets=False),
    Fault("event is oversized", _event("liveDelay", lambda *_: _JUNK),
          "ignored a message on liveDelay", "liveDelay cannot be read", resets=False, transports=_MSGQ),
    Fault("event is oversized", _event("carState", lambda *_: 4 * _JUNK),  # libzmq does not say why it hung up
          "oversized", "carState is stale", hidden_s=0.2, transports=_ZMQ),
    Fault("frame is truncated", _raw_frame(NARROW_FRAMES, lambda data: data[:-1]),
          "bytes of pixels", NO_FRAMES, timed=True, transports=_ZMQ),
    Fault("frame is garbage", _raw_frame(WIDE_FRAMES, lambda _: _JUNK),
          "not a raw frame", NO_FRAMES, timed=True, transports=_ZMQ),
    Fault("frame is oversized", _raw_frame(NARROW_FRAMES, lambda _: bytes(MAX_MESSAGE_BYTES + 1)),
          "oversized", NO_FRAMES, timed=True, transports=_ZMQ),
    Fault("model gives NaN", _cue("v", lambda _: NAN_V), "model output is not finite", resets=False),
    Fault("model sees no road", _cue("v", lambda _: NO_ROAD_V), "the model sees no road", hidden_s=0.95),
    Fault("model overruns", _cue("u", lambda track: track.saboteur.slow_u(2.5 * track.timeout_s)),
          OVERRAN, hidden_s=PERIOD_S, timed=True, once=True),
    Fault("model hangs", _cue("u", lambda _: HANG_U),
          "the model has hung", OVERRAN, hidden_s=PERIOD_S, timed=True, once=True, exit_status=1),
    Fault("ring is taken", _take_ring,
          "another process now publishes", "Killing old publisher", once=True, exit_status=1, transports=_MSGQ),
    Fault("SIGTERM", _terminate, "SIGTERM", once=True, exit_status=0),
)
# fmt: on
