"""Valid inputs to start from: one function for each target, of the same name."""

import hashlib
import io
import zipfile
from functools import cache

import numpy as np
from onnx import ModelProto, helper, numpy_helper

from selfdrive_e2e.bundle import MANIFEST_NAME, MODEL_NAME, REFERENCE_NAME, load_bundle
from selfdrive_e2e.firmware_shims.cameras import cameras_for_size
from selfdrive_e2e.firmware_shims.hevc_encoder import HevcEncoder
from selfdrive_e2e.firmware_shims.raw_frames import RawFrame, encode_raw_frame
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.plain_onnx import pack as pack_onnx
from selfdrive_e2e.reference import Reference, Sample
from tests.bundles import build_graph
from tests.tools.recordings.telemetry import loggers
from tests.tools.replay.routes import PACKERS, log_events

NOW_NS = 100 * 10**9
SEPARATOR = b"<next>"  # between the messages of one input

_CAR = {
    "carParams": {"steerActuatorDelay": 0.1, "longitudinalActuatorDelay": 0.3},
    "carState": {"vEgo": 20.0, "leftBlinker": True, "steeringTorque": 3.0},
    "carControl": {"latActive": True},
    "liveCalibration": {"rpyCalib": [0, 0.02, -0.01], "wideFromDeviceEuler": [0, 0, 0.01], "height": [1.3]},
    "liveDelay": {"lateralDelay": 0.3},
    "deviceState": {"deviceType": "tizi"},
    "initData": {"deviceType": "tici", "version": "0.10.0"},
    "roadCameraState": {"sensor": "ox03c10", "frameId": 7},
    "driverMonitoringState": {"isRHD": True},
    "driverMonitoringStateV2": {"isRHD": False},
}


def event():
    return [encode_event(service, NOW_NS, fields) for service, fields in _CAR.items()]


def tracker():
    return [*event(), SEPARATOR.join(event()[:5]), SEPARATOR.join(event())]


def raw_frame():
    cameras = [Camera.centred(width, height, 20.0) for width, height in [(2, 2), (6, 4), (7, 5)]]
    return [encode_raw_frame(RawFrame(_frame(camera, 1), NOW_NS, has_wide=True)) for camera in cameras]


def hevc():
    frames = [_frame(cameras_for_size(1344, 760).narrow, number) for number in range(3)]
    encoder = HevcEncoder(frames[0], key_interval=2, bits_per_s=100_000)
    messages = [encode_event("roadEncodeData", NOW_NS, fields) for frame in frames for fields in encoder.encode(frame)]
    return [SEPARATOR.join(messages[:count]) for count in (1, 3)]


def log():
    logs = [b"".join(log_events(frame_ids=range(3))), b"".join(event())]
    return [pack(plain[:101]) + pack(plain[101:]) for pack in PACKERS.values() for plain in logs]


def track():
    rows = (f"{loggers.clock(t, '%H:%M:%S')},D,3,20,{','.join(map('{:.6f}'.format, loggers.fix(t)))}" for t in range(6))
    tables = [
        "\n".join(["time,gear,fix,speed,lat,lon,course", *rows]),
        "frame;x;y;yaw\n0;0;0;0\n9;1,5;0;0,1\n18;3;0;0,1",
    ]
    cues = loggers.srt(lambda t: "72 km/h lat: {:.6f} lon: {:.6f}".format(*loggers.fix(t)))
    return [text.encode() for text in (*tables, loggers.gpx(range(4)), "".join(map(loggers.sentence, range(4))), cues)]


def dashcam():
    video = loggers.box(b"ftyp", b"isom") + loggers.box(b"moov", b"")
    records = [loggers.novatek_record(t, valid=t > 0) for t in range(3)]
    in_ts = b"".join(map(loggers.ts_packet, records))
    return [loggers.with_novatek(video, records), loggers.with_blackvue(video, range(2)), in_ts]


def gpmf():
    return [loggers.gpmf(0, key) for key in (b"GPS5", b"GPS9")]


def tesla_sei():
    return [SEPARATOR.join(map(loggers.tesla_unit, range(3)))]


def bundle():
    return [zipped({}, zipfile.ZIP_DEFLATED), zipped({REFERENCE_NAME: reference()[0]}, zipfile.ZIP_DEFLATED)]


def plain_onnx():
    tensors = [helper.make_tensor_value_info(name, 1, [1, 1]) for name in ("speed_mps", "curvature")]
    graph = helper.make_graph([], "g", tensors[:1], tensors[1:])
    model = ModelProto(ir_version=10, graph=graph).SerializeToString()
    return [pack_onnx(_small_manifest().model_copy(update={"sha256": hashlib.sha256(model).hexdigest()}), model, None)]


def manifest():
    shipped = load_bundle().manifest.model_copy(update={"sha256": _small_manifest().sha256})
    return [described.model_dump_json().encode() for described in (_small_manifest(), shipped)]


def reference():
    sample = Sample({"speed_mps": np.ones(1)}, {"curvature": np.ones(1)}, dict.fromkeys(_small_manifest().outputs, 0.1))
    return [Reference.from_samples(_small_manifest(), [sample]).to_bytes()]


@cache
def onnx_scan():
    """A graph, and a model with a tensor in each other place that can hold one."""
    tensor = numpy_helper.from_array(np.zeros(1, np.float32), "t")
    tensor.data_location = tensor.DEFAULT  # written out, so that one changed bit makes it external
    sparse = helper.make_sparse_tensor(tensor, tensor, [1])
    inner = helper.make_graph([], "g", [], [], [tensor], sparse_initializer=[sparse])
    node = helper.make_node("N", [], [], t=tensor, ts=[tensor], g=inner, gs=[inner], s=sparse, ss=[sparse])
    model = ModelProto(graph=helper.make_graph([node], "g", [], []))
    model.training_info.add(initialization=inner, algorithm=inner)
    model.functions.add(node=[node], attribute_proto=node.attribute)
    return [ModelProto(graph=inner).SerializeToString(), model.SerializeToString()]


def zipped(members, compression=zipfile.ZIP_STORED):
    """A small bundle, with these members added or replaced."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in (_members() | members).items():
            archive.writestr(zipfile.ZipInfo(name), data, compression)
    return file.getvalue()


@cache
def _members():
    return {MANIFEST_NAME: _small_manifest().model_dump_json().encode(), MODEL_NAME: onnx_scan()[0]}


@cache
def _small_manifest():
    described, _ = build_graph(cameras=[Camera.centred(2, 2, 10.0)] * 2)
    return described.model_copy(update={"sha256": hashlib.sha256(onnx_scan()[0]).hexdigest()})


def _frame(camera, number):
    y = np.zeros((camera.height, camera.width), np.uint8)
    y[:24, 4 * number : 4 * number + 24] = 200
    return Frame(y, y[::2, ::2] + 20, y[::2, ::2] + 40, camera, number, NOW_NS)
