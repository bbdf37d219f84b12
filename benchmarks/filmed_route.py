"""Write generated roads as openpilot routes, with HEVC video and rlogs, to try import and fine-tuning on.

python -m selfdrive_e2e.benchmarks.filmed_route --out routes --routes 8
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
import zstandard

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.firmware_shims.cameras import camera_for_size
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.geometry import Camera, rotation_from_euler
from selfdrive_e2e.roadgen.episode import Episode, random_episode
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.rig import Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.scene import Moment
from selfdrive_e2e.roadgen.traffic import STEP_S

CALIBRATION_RPY = (0.0, 0.03, -0.02)
START_NS, STEP_NS = 500 * 10**9, 50_000_000
_SENSOR_SIZE = (1928, 1208)


def write_route(
    folder: Path, seed: int, segments: int = 2, frames: int = 200, width: int = 482, *, other_appearance: bool = True
) -> Episode:
    """Segments of `frames` each, with at least one lane change. The logged model's outputs are the truth."""
    episode = random_episode(SceneRng(f"route {seed}"), segments * frames, lane_change=True)
    labeller = Labeller(episode)
    for number in range(segments):
        segment, steps = folder / f"{seed:08x}--0123456789--{number}", episode.rendered[number * frames :][:frames]
        segment.mkdir(parents=True, exist_ok=True)
        events = (event for step in steps for event in _events(episode, labeller, step, number, step - steps[0]))
        (segment / "rlog.zst").write_bytes(zstandard.compress(b"".join(events)))
        for name, wide in (("fcamera.hevc", False), ("ecamera.hevc", True)):
            pictures = (_picture(episode, step, _scaled_camera(width, wide), wide) for step in steps)
            _write_hevc(segment / name, map(_in_other_appearance, pictures) if other_appearance else pictures)
    return episode


def _scaled_camera(width: int, wide: bool) -> Camera:
    full, scale = camera_for_size(*_SENSOR_SIZE, wide=wide), width / _SENSOR_SIZE[0]
    centre = ((middle + 0.5) * scale - 0.5 for middle in (full.cx, full.cy))
    return Camera(width, 2 * round(full.height * scale / 2), full.focal_px * scale, *centre)


def _world_from_device(episode: Episode, step: int) -> Array:
    pose = episode.world_from_camera[step].copy()
    pose[:3, :3] = pose[:3, :3] @ rotation_from_euler(CALIBRATION_RPY).T
    return pose


def _picture(episode: Episode, step: int, camera: Camera, wide: bool) -> Array:
    vehicles = [vehicle.posed(step, episode.scene.appearance.darkness > 0) for vehicle in episode.vehicles]
    moment = Moment(episode.trip.s[step], episode.trip.speed_mps[step], vehicles=vehicles, frame=step)
    pose = _world_from_device(episode, step)
    drawn = replace(camera, width=-(-camera.width // 4) * 4, height=-(-camera.height // 4) * 4)
    i420 = episode.scene.render(drawn, Sensor(), episode.rig.world_from_wide(pose) if wide else pose, moment).i420
    chroma = i420[drawn.height :].reshape(2, drawn.height // 2, -1)[:, : camera.height // 2, : camera.width // 2]
    return np.r_[i420[: camera.height, : camera.width].ravel(), chroma.ravel()].reshape(-1, camera.width)


def _in_other_appearance(i420: Array) -> Array:
    """Past what training's augmentation reaches: red and blue exchanged, haze, and a heated windscreen's wires."""
    height, width = len(i420) * 2 // 3, i420.shape[1]
    wires = 1 - 0.25 * (np.sin((np.arange(width) + 0.4 * np.arange(height)[:, None]) * 90 / width) > 0.8)
    luma = (70 + 170 * (i420[:height] / 255) ** 0.7) * wires
    return np.r_[luma.astype(np.uint8), i420[height:].reshape(2, -1)[::-1].reshape(-1, width)]


def _write_hevc(path: Path, pictures: Iterator[Array]) -> None:
    options = {"x265-params": "log-level=none:bframes=0:keyint=30:qp=24:pools=none", "preset": "ultrafast"}
    with av.open(f"file:{path}", "w", format="hevc") as container:
        stream: Any = container.add_stream("libx265", rate=20, options=options)
        for number, i420 in enumerate(pictures):
            frame = av.VideoFrame.from_ndarray(i420, "yuv420p")
            if number == 0:
                codec = stream.codec_context
                codec.width, codec.height, codec.color_range = frame.width, frame.height, 2
            frame.pts = number
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


def _events(episode: Episode, labeller: Labeller, step: int, segment: int, place: int) -> Iterator[bytes]:
    frame_id, trip, rig, labels = step - episode.rendered.start, episode.trip, episode.rig, labeller.labels(step)
    time_ns, side = START_NS + frame_id * STEP_NS, int(labels["impulse_side"])
    before, now, after = (_world_from_device(episode, step + offset) for offset in (-1, 0, 1))
    velocity = (after[:3, 3] - before[:3, 3]) @ now[:3, :3] / (2 * STEP_S)
    turning = cv2.Rodrigues(before[:3, :3].T @ after[:3, :3])[0].ravel() / (2 * STEP_S)

    def struct(values: Array, names: str) -> dict[str, Any]:
        return dict(zip(names, np.nan_to_num(values).T.tolist(), strict=True))

    index = {"frameId": frame_id, "segmentNum": segment, "segmentId": place, "timestampSof": time_ns}
    services: dict[str, dict[str, Any]] = {
        "roadCameraState": {"sensor": "ox03c10", "frameId": frame_id},
        "roadEncodeIdx": index,
        "wideRoadEncodeIdx": index,
        "driverMonitoringState": {"isRHD": bool(episode.scene.road.left_hand_traffic)},
        "liveCalibration": {
            "calStatus": "calibrated",
            "rpyCalib": list(CALIBRATION_RPY),
            "wideFromDeviceEuler": list(rig.wide_from_device_rad),
            "height": [rig.height_m],
        },
        "carState": {"vEgo": float(trip.speed_mps[step]), "leftBlinker": side == 1, "rightBlinker": side == 2},
        "livePose": {
            "velocityDevice": struct(velocity, "xyz") | {"valid": True},
            "angularVelocityDevice": struct(turning, "xyz") | {"valid": True},
        },
        "modelV2": {
            "frameId": frame_id,
            "position": struct(labels["plan"][:, :3], "xyz"),
            "laneLines": [struct(line, "yz") for line in _held(labels["lane_lines"])],
            "laneLineProbs": labels["lane_line_probs"].tolist(),
            "roadEdges": [struct(edge, "yz") for edge in _held(labels["road_edges"])],
            "roadEdgeStds": [0.3, 0.3],
            "leadsV3": [
                struct(lead, "xyva") | {"prob": float(prob)}
                for lead, prob in zip(labels["leads"], labels["lead_probs"], strict=True)
            ],
            "action": {"desiredCurvature": float(trip.curvature[step + 5])},
            "meta": {"laneChangeState": "laneChangeStarting" if side else "off", "laneChangeDirection": side},
        },
    }
    return (encode_event(service, time_ns, fields) for service, fields in services.items())


def _held(curves: Array) -> Array:
    """A message has no unknowns, so a line that turns out of view keeps its last place."""
    known = np.where(np.isfinite(curves), np.arange(curves.shape[1])[:, None], 0)
    return np.take_along_axis(curves, np.maximum.accumulate(known, axis=1), axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write generated roads as openpilot routes of two 10 s segments.")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--routes", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0, help="of the first route")
    args = parser.parse_args()
    for seed in range(args.seed, args.seed + args.routes):
        write_route(args.out, seed)
        print(f"wrote route {seed:08x}--0123456789", flush=True)


if __name__ == "__main__":
    main()
