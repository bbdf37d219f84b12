"""replay.mcap: a replay's video, predictions and car state, as JSON messages, which Foxglove and PlotJuggler read."""

import base64
import json
import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import av
import numpy as np
from av.video.codeccontext import VideoCodecContext

from selfdrive_e2e import __version__
from selfdrive_e2e.grids import LINE_DISTANCES_M, PLAN_TIMES_S
from selfdrive_e2e.prediction import Outputs
from selfdrive_e2e.recordings.footage import Step
from selfdrive_e2e.recordings.picture import Bgr
from selfdrive_e2e.recordings.timing import RATE_HZ
from selfdrive_e2e.replay.answer import Answer
from selfdrive_e2e.replay.table import COLUMNS, Row
from selfdrive_e2e.replay.video_writer import configure_h264, frame_for

if TYPE_CHECKING:
    from mcap.writer import Writer

FORMAT_VERSION = 1

_NUMBER, _TEXT, _FLAG = ({"type": name} for name in ("number", "string", "boolean"))
_TEXT_COLUMNS = ("confidence", "lane_change_state", "light", "reason")
_CAR_NUMBERS = ("speed_mps", "steering_torque", "lateral_delay_s", "longitudinal_delay_s")
_CAR_FLAGS = (
    *("left_blinker", "right_blinker", "left_blind_spot", "right_blind_spot"),
    *("steering_pressed", "lateral_active", "reversing"),
)
_LOGGED_NUMBERS = ("accel_mps2", "yaw_rate_rps", "wheel_angle_rad")
_LINES = ("far_left_lane_y", "left_lane_y", "right_lane_y", "far_right_lane_y", "left_edge_y", "right_edge_y")

_PREDICTION, _ROAD, _CAR = "selfdrive_e2e.Prediction", "selfdrive_e2e.Road", "selfdrive_e2e.CarState"
_VIDEO = "foxglove.CompressedVideo"  # Foxglove knows a schema by its name
_FIELDS: dict[str, Mapping[str, object]] = {
    _PREDICTION: {name: _TEXT if name in _TEXT_COLUMNS else _NUMBER for name in COLUMNS},
    _ROAD: {name: {"type": "array", "items": _NUMBER} for name in ("plan_t", "plan_x", "plan_y", "line_x", *_LINES)},
    _CAR: dict.fromkeys((*_CAR_NUMBERS, *_LOGGED_NUMBERS), _NUMBER) | dict.fromkeys(_CAR_FLAGS, _FLAG),
    _VIDEO: {
        "timestamp": {"type": "object", "properties": {"sec": {"type": "integer"}, "nsec": {"type": "integer"}}},
        "frame_id": _TEXT,
        "data": _TEXT | {"contentEncoding": "base64"},
        "format": _TEXT,
    },
}


@contextmanager
def mcap_writer(path: Path) -> Iterator["McapWriter"]:
    from mcap.writer import Writer  # of an extra

    with path.open("wb") as file:
        writer = Writer(file)
        writer.start(library=f"selfdrive-e2e {__version__}")
        writer.add_metadata("selfdrive-e2e replay", {"format_version": str(FORMAT_VERSION)})
        topics = McapWriter(writer)
        yield topics
        topics.finish_video()
        writer.finish()


class McapWriter:
    """Every message has its frame's time: for a route, that is on the clock of its log."""

    def __init__(self, writer: "Writer") -> None:
        self._writer = writer
        self._schemas: dict[str, int] = {}
        self._channels: dict[str, int] = {}
        self._encoder: VideoCodecContext | None = None
        self._pictures = 0
        self._encoding_ns = deque[int]()  # the times of the pictures that the encoder still holds

    def write(self, answers: Sequence[Answer], rows: Sequence[Row], image: Bgr | None) -> None:
        step = answers[0].step
        time_ns = step.frames.narrow.time_ns
        self._send("/car", _CAR, time_ns, _car_state(step))
        for topic, answer, row in zip(("/policy", "/compared"), answers, rows, strict=False):
            self._send(topic, _PREDICTION, time_ns, row)
            if outputs := answer.prediction.outputs:
                self._send(f"{topic}/road", _ROAD, time_ns, _road(outputs))
        if image is not None:
            encoder = self._encoder = self._encoder or _open_encoder(image)
            self._encoding_ns.append(time_ns)
            self._send_video(encoder.encode(frame_for(encoder, image, self._pictures)))
            self._pictures += 1

    def finish_video(self) -> None:
        if self._encoder:
            self._send_video(self._encoder.encode(None))

    def _send_video(self, packets: Sequence[Any]) -> None:
        """With no container, x264 gives what Foxglove needs: Annex B, with the parameter sets in each key frame."""
        for packet in packets:
            time_ns = self._encoding_ns.popleft()
            stamp = dict(zip(("sec", "nsec"), divmod(time_ns, 10**9), strict=True))
            data = base64.b64encode(bytes(packet)).decode()
            message = {"timestamp": stamp, "frame_id": "camera", "data": data, "format": "h264"}
            self._send("/video", _VIDEO, time_ns, message)

    def _send(self, topic: str, schema: str, time_ns: int, fields: Mapping[str, object]) -> None:
        if schema not in self._schemas:
            definition = json.dumps({"title": schema, "type": "object", "properties": _FIELDS[schema]})
            self._schemas[schema] = self._writer.register_schema(schema, "jsonschema", definition.encode())
        if topic not in self._channels:
            self._channels[topic] = self._writer.register_channel(topic, "json", self._schemas[schema])
        known = {name: value for name, value in fields.items() if _is_known(value)}
        data = json.dumps(known, separators=(",", ":"), allow_nan=False).encode()
        self._writer.add_message(self._channels[topic], time_ns, data, time_ns)


def _is_known(value: object) -> bool:
    """What is not is left out of its message, so that no plot shows a zero for it."""
    return value is not None and not (isinstance(value, float) and not math.isfinite(value))


def _open_encoder(image: Bgr) -> VideoCodecContext:
    encoder = av.CodecContext.create("libx264", "w")
    assert isinstance(encoder, VideoCodecContext)
    configure_h264(encoder, image, RATE_HZ)
    encoder.framerate, encoder.time_base = Fraction(RATE_HZ), Fraction(1, RATE_HZ)
    return encoder


def _car_state(step: Step) -> dict[str, object]:
    numbers = {name: getattr(step.vehicle, name) for name in _CAR_NUMBERS}
    numbers |= {name: getattr(step.logged, name) for name in _LOGGED_NUMBERS}
    flags = {name: bool(getattr(step.vehicle, name)) for name in _CAR_FLAGS}
    return {name: float(value) for name, value in numbers.items() if value is not None} | dict(flags)


def _road(outputs: Outputs) -> dict[str, object]:
    plan, lines = outputs["plan_position"], [*outputs["lane_lines"][:, :, 0], *outputs["road_edges"][:, :, 0]]
    arrays = {"plan_t": PLAN_TIMES_S, "plan_x": plan[:, 0], "plan_y": plan[:, 1], "line_x": LINE_DISTANCES_M}
    arrays |= dict(zip(_LINES, lines, strict=True))
    return {name: np.round(np.asarray(array, float), 3).tolist() for name, array in arrays.items()}
