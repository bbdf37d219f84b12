"""Calls of each kernel, as the product makes them and at the limits of what the bindings accept.

Each is made through the installed extension, and kept with its result for replay_calls.cpp to repeat.
"""

import re
from dataclasses import dataclass
from itertools import product
from unittest.mock import patch

import numpy as np

from selfdrive_e2e.csrc.augment import pack_frames
from selfdrive_e2e.csrc.bellman import backup
from selfdrive_e2e.csrc.render import Renderer
from selfdrive_e2e.csrc.reproject import Recording, reproject
from selfdrive_e2e.csrc.step import DetailMeter, MessageTemplate, join_floats, read_event, weigh_rows
from selfdrive_e2e.csrc.warp import warp_packed
from selfdrive_e2e.drives.reprojection import DepthErrors
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.geometry import Camera, rotation_from_euler
from selfdrive_e2e.roadgen import scene
from selfdrive_e2e.roadgen.generate import DriveSpec, render_clip, stacked
from selfdrive_e2e.trainer.data.augmentation import random_augmentations
from tests.csrc.toolchain import CSRC

# Training's size, then sides on each side of a vector's 8 or 16 pixels, and strips.
SIZES = [(256, 128), (8, 8), (10, 14), (16, 10), (18, 34), (46, 30), (62, 8), (130, 66), (8, 202), (2048, 8)]


@dataclass(frozen=True)
class Result:
    """An argument that the kernel fills, and what the installed extension filled it with."""

    array: np.ndarray


def encode(kernel, arguments):
    def to_bytes(argument):
        if isinstance(argument, Result):
            return bytes(argument.array.nbytes)
        return np.asarray(argument, np.int32 if isinstance(argument, int) else None).tobytes()

    blocks = [kernel.encode() + b"\0", *map(to_bytes, arguments)]
    return b"".join(len(block).to_bytes(8, "little") + block for block in blocks)


def cameras_of(width, height):
    return Camera(width, height, 1.78 * width, width / 2, height / 5), Camera.centred(width, height, 0.89 * width + 10)


def warp_calls(rng):
    """The edge cases are in warp_self_check.cpp; these are whole frames from real cameras."""
    for (width, height), zoom in product([(1928, 1208), (1344, 760), (1163, 873)], (1.25, 2.9, 7.0)):
        chroma = (height + 1) // 2, (width + 1) // 2
        planes = [rng.integers(0, 256, shape, np.uint8) for shape in ((height, width), chroma, chroma)]
        matrix = np.array([[zoom, 0.03, 200], [-0.03, zoom, 300], [1e-5, 4e-5, 1]])
        full_range, out = int(rng.integers(2)), np.empty((6, 128, 256), np.uint8)
        warp_packed(*planes, full_range, matrix, out)
        described = [field for plane in planes for field in (plane, plane.shape[1], len(plane), plane.strides[0])]
        yield [*described, full_range, matrix, Result(out), 256, 128]


def augment_calls(rng):
    for width, height in [*SIZES, (2, 2), (2, 2048)]:
        augmentations = random_augmentations(rng, 24, (Camera.centred(max(width, 8), max(height, 8), 100.0),) * 2)[
            :, 0, 0
        ].copy()
        augmentations["mirror"] = rng.integers(0, 2, len(augmentations))
        for look, scale in zip(augmentations[-6:], (1, 1, 100, 100, 9e5, 9e5), strict=True):
            for name in ("chroma", "sharpen", "luma_noise", "chroma_noise", "smudges"):
                look[name] = rng.uniform(-scale, scale, np.shape(look[name]))
            look["window"] = rng.choice([-(2**31), -1, 0, 3, width, 2**31 - 1], 4)
        frames = rng.integers(0, 256, (len(augmentations), height * 3 // 2, width), np.uint8)
        outs = np.empty((len(augmentations), 6, height // 2, width // 2), np.uint8)
        pack_frames(frames, augmentations, outs)
        for frame, look, out in zip(frames, augmentations, outs, strict=True):
            yield [frame, width, height, look, Result(out)]


def render_calls(rng):
    rendered = []

    class Recorder:
        def __init__(self, *scenery):
            self._scenery = scenery

        def render(self, *moment):
            rendered.append((self._scenery, moment))
            return Renderer(*self._scenery).render(*moment)

    with patch.object(scene, "Renderer", Recorder):
        for clip, size in enumerate([*SIZES[:1] * 4, *[(64, 32)] * 20, *SIZES[1:]]):
            list(render_clip(DriveSpec(cameras_of(*size), 1, 1, 1, depth=False), 0, clip))
    yield from (_render_call(*call) for call in rendered)

    for ((*tables, look), (view, sensor, vehicles)), scale in zip(
        rendered[8::2], [1, 100, 1e9, 1e30] * 7, strict=False
    ):
        view = view | dict(zip(("width", "height"), rng.choice([4, 6, 22, 50], 2).tolist(), strict=True))
        yield _render_call(
            (*(_spoilt(rng, rows, scale) for rows in tables), _spoilt(rng, look, scale)),
            (_spoilt(rng, view, scale), _spoilt(rng, sensor, scale), _spoilt(rng, vehicles, scale)),
        )


def _spoilt(rng, values, scale):
    """A tenth of the numbers replaced by finite nonsense."""
    if not isinstance(values, dict):
        return np.where(rng.random(np.shape(values)) < 0.1, rng.normal(0, scale, np.shape(values)), values)
    values = dict(values)
    for name, value in values.items():
        if np.asarray(value).dtype.kind == "f" and name != "focal_px":
            values[name] = _spoilt(rng, value, scale).tolist()
        elif name in ("seed", "frame", "lead", "lane_tracks"):
            values[name] = rng.choice([-(2**31), -1, 0, 3, 2**31 - 1], np.shape(value)).tolist()
    return values


def _render_call(scenery, moment):
    (*tables, look), (view, sensor, vehicles) = scenery, moment
    return [
        *(field for rows in tables for field in _table(rows)),
        *(_struct("Look", look), _struct("View", view), _struct("Sensor", sensor), *_table(vehicles)),
        *map(Result, Renderer(*scenery).render(*moment)),
    ]


def _table(rows):
    array = np.asarray(rows, np.float32)
    return array, *(array.shape if array.size else (0, 1))


def _struct(name, values):
    """Laid out as scene.h declares it."""
    source = re.sub(r"//.*", "", (CSRC / "render/scene.h").read_text())
    body = re.search(rf"struct {name} {{(.*?)}};", source, re.DOTALL)[1]
    fields = [
        np.ravel(values[field]).astype(f"{kind}32").view(np.uint32)
        for kind, declared in re.findall(r"(float|int) (.*?);", body)
        for field in re.findall(r"[a-z]\w*", declared)
    ]
    return np.concatenate(fields)


def reproject_calls(rng):
    for clip, size in enumerate(SIZES):
        rigs = cameras_of(*size), cameras_of(*SIZES[clip - clip % 2])  # every other time, the cameras differ in size
        first, second = (stacked(list(render_clip(DriveSpec(rig, 1, 1, 3, depth=True), 1, clip))) for rig in rigs)
        cameras, poses = (rigs[0][0], rigs[1][1]), first["world_from_camera"]
        pictures, true_depths = (first["narrow"], second["wide"]), (first["narrow_depth"], second["wide_depth"])
        any_depths = [rng.integers(0, 2**16, depth.shape, np.uint16).view(np.float16) for depth in true_depths]
        no_depths = [np.full_like(depth, np.nan) for depth in true_depths]
        moves = [(0.0, 0.0), (1.0, 0.05), (4.0, 0.4), (1e6, 3.0)]
        for depths, (reach_m, turn_rad) in product([true_depths, any_depths, no_depths], moves):
            moved = np.eye(4)
            moved[:3, :3] = rotation_from_euler(rng.uniform(-turn_rad, turn_rad, 3))
            moved[:3, 3] = rng.uniform(-reach_m, reach_m, 3)
            earlier, errors = [1, 0][: rng.integers(3)], DepthErrors.random(rng)
            field = errors.field_at(0.4) * (1 if depths is true_depths else rng.choice([1, 1e4, np.nan]).item())
            pose, rig = poses[2] @ moved, list(zip(cameras, pictures, depths, strict=True))
            recordings = (Recording(*recorded, poses) for recorded in rig)
            results = reproject(*recordings, 2, earlier, pose, field, errors.fatten, errors.soften)
            shots = []
            for frame, (camera, i420, depth) in product([2, *earlier], rig):
                shots += [camera.width, camera.height, *np.array([camera.focal_px, camera.cx, camera.cy], float)]
                shots += [poses[frame], i420[frame], depth[frame]]
            spoiling = [*field, np.float32(errors.fatten), np.float32(errors.soften)]
            yield [1 + len(earlier), *shots, *spoiling, pose, *map(Result, results)]


def bellman_calls(rng):
    for shape, reach in product([(4, 5, 17, 33), (1, 1, 1, 1), (9, 1, 1, 128), (1, 7, 40, 1)], (2, 50, 1e30)):
        following, rewards = rng.normal(size=(2, *shape)).astype(np.float32)
        moves = rng.normal(1, reach, (*shape[:2], 6, 5)).astype(np.float32)
        moves[:, :, 0, :4], moves[0, 0, 1, rng.integers(4)] = rng.integers(-2, 3, 4), np.nan
        yield [*shape, 6, following, rewards, moves, np.float32(0.9), Result(backup(following, rewards, moves, 0.9))]


def step_calls(rng):
    for rows, depth, columns in [(5, 33, 3), (1, 12, 2), (1, 1, 1)]:
        weights, values = rng.normal(size=(rows, depth)), rng.normal(size=(depth, columns)).astype(np.float32)
        yield [b"weigh\0", weights, rows, depth, values, columns, Result(np.array(weigh_rows(weights, values)))]
        floored = join_floats({"a": values}, (("a", values.shape, 0.25),))
        yield [b"floor\0", values, values.size, np.float32(0.25), Result(np.frombuffer(floored, np.float32))]

    for height, width, side in [(64, 128, 4), (128, 256, 8), (37, 53, 2), (5, 5, 1), (4, 9, 1), (3, 3, 7)]:
        meter, frames = DetailMeter(height, width, side, 4.0), rng.integers(0, 256, (3, 6, height, width), np.uint8)
        counts, found = rng.integers(0, 2, meter.rows * meter.columns, np.uint8), []
        for frame in frames:
            found.append(meter.measure(frame, counts.tobytes()))
            if len(found) == 1:
                meter.anchor()
        yield [b"detail\0", height, width, side, counts, *frames[:, :4], Result(np.array(found))]

    message, floats, scalars = (rng.integers(0, 256, size, np.uint8) for size in (64, 20, 3))
    float_moves, byte_moves = np.array([(15, 4), (0, 0)], np.uint32), np.array([(63, 2, 1), (9, 0, 128)], np.uint32)
    template = MessageTemplate(message.tobytes(), float_moves.tolist(), byte_moves.tolist())
    filled = np.frombuffer(template.fill(floats.tobytes(), scalars.tobytes()), np.uint8)
    yield [b"fill\0", message, 64, float_moves, floats, byte_moves, scalars, 2, Result(filled)]
    yield from _event_calls(rng)


def _event_calls(rng):
    whole = np.frombuffer(encode_event("liveCalibration", 7, {"rpyCalib": [1, 2, 3], "calStatus": 1}), np.uint8)
    any_tag, payloads = (0, 80, 2**31), {0: ("", 0, [("status", 16, 1), ("angles", "floats", 4)])}
    for case in range(2000):
        data = whole[: len(whole) if case % 8 else case // 8].copy()
        places = rng.integers(0, max(len(data), 1), rng.integers(4) * bool(len(data)))
        data[places] = rng.integers(0, rng.choice([8, 256]), len(places))
        found = np.zeros(5, np.uint64)
        if event := read_event(data.tobytes(), any_tag, payloads):
            _, time_ns, valid, payload = event
            found[:] = np.array([1, time_ns, valid, payload.status, len(payload.angles)], np.uint64)
        yield [b"event\0", data, len(data), Result(found)]


CALLS = {
    "step": step_calls,
    "bellman": bellman_calls,
    "warp": warp_calls,
    "augment": augment_calls,
    "render": render_calls,
    "reproject": reproject_calls,
}
