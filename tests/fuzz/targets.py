"""Each parser, given any bytes. It may raise InputError; whatever it accepts must be fit for the code that follows."""

import math
import tempfile
from collections.abc import Callable
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
from google.protobuf.message import DecodeError, Message

from selfdrive_e2e.bundle import MANIFEST_NAME, REFERENCE_NAME, load_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.hevc_stream import HevcStream, read_packet
from selfdrive_e2e.firmware_shims.raw_frames import decode_raw_frame, encode_raw_frame
from selfdrive_e2e.firmware_shims.schema import Event, decode_event, encode_event
from selfdrive_e2e.firmware_shims.vehicle_tracker import VehicleTracker
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.onnx_scan import require_self_contained
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.recordings.segment_log import read_segment_log
from selfdrive_e2e.recordings.telemetry import gopro, tesla
from selfdrive_e2e.recordings.telemetry.alignment import Filmed, video_times
from selfdrive_e2e.recordings.telemetry.cleaning import motion_of
from selfdrive_e2e.recordings.telemetry.dashcams import read_dashcam
from selfdrive_e2e.recordings.telemetry.sources import read_motion
from selfdrive_e2e.recordings.telemetry.track import Track
from tests.fuzz import seeds
from tests.tools.recordings.telemetry import loggers

_WARPER = Warper(Camera.centred(16, 8, 20.0))


class Target(NamedTuple):
    parse: Callable[[bytes], None]
    seeds: Callable[[], list[bytes]]  # all valid


def event(data):
    service, reader = decode_event(data)
    assert reader.logMonoTime >= 0 and reader.valid in (True, False)
    assert service is None or service in Event.schema.union_fields


def tracker(data):
    car = VehicleTracker()
    _each(data, lambda message: car.update(decode_event(message)[1]))
    _check_car(car, seeds.NOW_NS)


def raw_frame(data):
    raw = decode_raw_frame(data)
    _check_frame(raw.frame, raw.end_time_ns)
    again = decode_raw_frame(encode_raw_frame(raw)).frame
    assert again.camera == raw.frame.camera and np.array_equal(again.v, raw.frame.v)


def hevc(data):
    stream = HevcStream(wide=False)

    def receive(message):
        if (exposure := stream.decode(read_packet(message, wide=False))) is None:
            assert stream.fault
            raise InputError(stream.fault)
        _check_frame(exposure.frame, exposure.end_time_ns)

    _each(data, receive)


def log(data):
    warnings, car = [], VehicleTracker()
    with _file_of(data) as path:
        segment = read_segment_log(path, warnings.append)
    for time_ns in segment.play(car):
        _check_car(car, time_ns)
    if start := segment.start():
        _check_stamp(*start)
    for index in segment.indexes.values():
        for place in (0, 1200, index.last_place):
            _check_stamp(*index[place])
    if warnings:
        raise InputError(warnings[0])


def track(data):
    """A table, or a GPX, NMEA or SRT file."""
    with _file_of(data) as path:
        _check_motion(read_motion(path, Filmed(20.0, 8.0, loggers.START_S), 0.0, lambda _: None))


def dashcam(data):
    _check_track(read_dashcam(Path("a"), data))


def gpmf(data):
    _check_track(Track.of(Path("a"), gopro.fixes_in(data, 0.0, 1.0), "video"))


def tesla_sei(data):
    states = filter(None, (tesla.state_in(memoryview(packet)) for packet in data.split(seeds.SEPARATOR)))
    _check_track(Track.of(Path("a"), [state | {"time": time_s} for time_s, state in enumerate(states)], "video"))


def _check_track(found):
    if found is None:
        raise InputError("no telemetry")
    _check_motion(motion_of(found, video_times(found, Filmed(20.0), 0.0, lambda _: None), lambda _: None))


def _check_motion(motion):
    assert ((motion.speed_mps.values >= 0) & (motion.speed_mps.values <= 100)).all()
    assert (np.abs(motion.yaw_rate_rps.values) <= 3).all() and np.isfinite(motion.span_s).all()
    for series in (motion.speed_mps, motion.yaw_rate_rps, motion.wheel_angle_rad, motion.reversing):
        assert (np.diff(series.times_s) > 0).all()


def bundle(data):
    with _file_of(data) as path:
        loaded = load_bundle(path)
    described = loaded.manifest
    for text in (described.trained_on, described.validated_on, described.precision):
        text.encode()  # as printing it does
    assert described.simulation_only in (True, False)


def plain_onnx(data):
    bundle(data)


def manifest(data):
    """A member's checksum stops nearly every change to a whole bundle, so this and the next are zipped afresh."""
    bundle(seeds.zipped({MANIFEST_NAME: data}))


def reference(data):
    bundle(seeds.zipped({REFERENCE_NAME: data}))


def onnx_scan(data):
    """The `onnx` package is the judge of whether a graph that was accepted points at another file."""
    require_self_contained(data)
    with suppress(DecodeError):
        for tensor in _tensors(onnx.ModelProto.FromString(data)):
            assert not tensor.external_data and tensor.data_location == tensor.DEFAULT


def _tensors(message):
    if isinstance(message, onnx.TensorProto):
        yield message
    for field, value in message.ListFields():
        if field.message_type:
            for child in [value] if isinstance(value, Message) else value:
                yield from _tensors(child)


def _each(data, receive):
    """As on a socket, a refused message does not stop the next. Raises only if all were refused."""
    refusals, messages = [], data.split(seeds.SEPARATOR)
    for message in messages:
        try:
            receive(message)
        except InputError as error:
            refusals.append(error)
    if len(refusals) == len(messages):
        raise refusals[0]


@contextmanager
def _file_of(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        yield Path(file.name)


def _check_car(car, time_ns):
    state = car.state(time_ns)
    assert state.speed_mps is None or 0 <= state.speed_mps <= 100
    assert 0 <= state.lateral_delay_s <= 1 and 0 <= state.longitudinal_delay_s <= 1
    assert math.isfinite(state.steering_torque)
    if mounting := state.calibration:
        assert np.abs([*mounting.rpy_rad, *mounting.wide_from_device_rad]).max() <= 0.5
        assert 0 < mounting.height_m < math.inf
    assert car.fault(time_ns) or (mounting and state.speed_mps is not None)


def _check_frame(frame, end_time_ns):
    _WARPER.warp(
        frame, np.diag([frame.camera.width / 16, frame.camera.height / 8, 1]), np.empty(_WARPER.shape, np.uint8)
    )
    _check_stamp(frame.frame_id, max(frame.time_ns, end_time_ns))


def _check_stamp(frame_id, time_ns):
    """It is published a little later, and NumPy holds times as signed numbers."""
    encode_event("modelV2", int(np.int64(time_ns + 10**12)), {"frameId": frame_id})


TARGETS = {
    parse.__name__: Target(parse, getattr(seeds, parse.__name__))
    for parse in (
        event,
        tracker,
        raw_frame,
        hevc,
        log,
        bundle,
        plain_onnx,
        manifest,
        reference,
        onnx_scan,
        track,
        dashcam,
        gpmf,
        tesla_sei,
    )
}
