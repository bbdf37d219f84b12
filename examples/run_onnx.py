"""Drive an exported policy with ONNX Runtime and NumPy alone. docs/plain-onnx.md explains each rule.

    selfdrive-e2e export --out policy.onnx
    python examples/run_onnx.py policy.onnx dashcam.mp4 --focal-px 870 --speed-mps 25

PyAV reads the video, and is needed for nothing else.
"""

import argparse
import json
from collections import deque
from collections.abc import Iterator

import av
import numpy as np
import onnxruntime

PIPELINE_DELAY_S = 0.075  # a frame is one period old when it is used, and its action is held for half of another
MAX_CURVATURE, MAX_LATERAL_ACCEL, MAX_LATERAL_JERK = 0.2, 3.0, 5.0  # openpilot's limits
MIN_ACCEL, MAX_ACCEL = -3.5, 2.0
STANDSTILL_MPS = 0.3


class Pilot:
    """Call `step` `rate_hz` times a second, and make a new one after a dropped frame."""

    def __init__(self, path: str, lateral_delay_s: float = 0.2, longitudinal_delay_s: float = 0.3) -> None:
        self.session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        metadata = self.session.get_modelmeta().custom_metadata_map

        def read(key: str):
            return json.loads(metadata[f"selfdrive_e2e.{key}"])

        if metadata.get("selfdrive_e2e.modeld", "null") != "null":
            raise SystemExit(f"{path} holds openpilot's own model, whose warp and filters are not these")
        self.cameras = {name: read(f"{name}_camera") for name in ("narrow", "wide")}
        self.rate_hz, self.recurrent = read("rate_hz"), read("recurrent_state")
        self.inputs = {name: np.zeros(spec["shape"], spec["dtype"]) for name, spec in read("inputs").items()}
        self.output_names = [output.name for output in self.session.get_outputs()]

        # The model steers for the moment when its answer takes effect, which the filter puts off further.
        smoothing_s, order = read("steering_smoothing_s"), read("steering_filter_order")
        delays_s = np.array([lateral_delay_s + smoothing_s, longitudinal_delay_s])
        self.inputs["action_delay_s"][0] = delays_s + PIPELINE_DELAY_S
        self.lag_s, self.stages = smoothing_s / order, [0.0] * order

        self.spacing = round(read("history_spacing_s") * self.rate_hz)
        self.frames = deque(maxlen=round(read("frame_gap_s") * self.rate_hz) + 1)
        self.earlier = deque(maxlen=self.spacing * self.inputs["feature_history"].shape[1])

    def step(self, narrow: np.ndarray, wide: np.ndarray, speed_mps: float) -> tuple[float, float] | None:
        """Curvature and acceleration from two packed frames. None until there is a past frame."""
        self.frames.append((narrow, wide))
        if len(self.frames) < self.frames.maxlen:
            return None
        inputs = self.inputs
        inputs["narrow"][0], inputs["wide"][0] = narrow, wide
        inputs["narrow_past"][0], inputs["wide_past"][0] = self.frames[0]
        inputs["speed_mps"][0] = speed_mps
        for age in range(1, len(self.earlier) // self.spacing + 1):
            inputs["feature_history"][0, -age] = self.earlier[-age * self.spacing]["features"][0]
        if len(self.earlier) >= self.spacing:
            inputs |= {name: self.earlier[-self.spacing][source] for name, source in self.recurrent.items()}
        outputs = dict(zip(self.output_names, self.session.run(None, inputs), strict=True))
        self.earlier.append(outputs)
        accel = float(np.clip(outputs["acceleration"].item(), MIN_ACCEL, MAX_ACCEL))
        return self.filtered(outputs["curvature"].item(), speed_mps), accel

    def filtered(self, curvature: float, speed_mps: float) -> float:
        if speed_mps < STANDSTILL_MPS:  # hold the wheel
            curvature = self.stages[-1]
        period_s, speed_squared = 1 / self.rate_hz, max(speed_mps, 1.0) ** 2
        bound = min(MAX_CURVATURE, MAX_LATERAL_ACCEL / speed_squared)
        change = MAX_LATERAL_JERK * period_s / speed_squared
        for index, before in enumerate(self.stages):
            if speed_mps >= STANDSTILL_MPS:
                curvature += (before - curvature) * self.lag_s / (self.lag_s + period_s)
                if index == len(self.stages) - 1:
                    curvature = np.clip(curvature, before - change, before + change)
                curvature = float(np.clip(curvature, -bound, bound))
            self.stages[index] = curvature
        return curvature


def warp(planes: list[np.ndarray], focal_px: float, camera: dict) -> np.ndarray:
    """Limited-range Y, U and V from a camera that looks straight along the road, as a packed frame of `camera`."""
    height, width = planes[0].shape
    levels = []
    for plane, pitch, zero, gain in zip(
        planes, (1, 2, 2), (16, 128, 128), (255 / 219, 255 / 224, 255 / 224), strict=True
    ):
        rows, columns = (
            box_filter(
                camera[side] // pitch,
                plane.shape[axis],
                (camera[centre] + 0.5) / pitch,
                size / 2 / pitch,
                focal_px / camera["focal_px"],
            )
            for axis, side, centre, size in ((0, "height", "cy", height), (1, "width", "cx", width))
        )
        levels.append(rows @ (plane.astype(np.float32) - zero) @ columns.T * gain + (pitch - 1) * 128)
    y, u, v = levels
    return np.stack([y[0::2, 0::2], y[1::2, 0::2], y[0::2, 1::2], y[1::2, 1::2], u, v]).round().clip(0, 255)


def box_filter(targets: int, sources: int, target_centre: float, source_centre: float, zoom: float) -> np.ndarray:
    """How much of each source pixel lies in each target pixel's box, along one axis. Unseen pixels get nothing."""
    middles = ((np.arange(targets) + 0.5 - target_centre) * zoom + source_centre)[:, None]
    half, edges = max(zoom, 1.0) / 2, np.arange(sources)
    shares = (np.minimum(middles + half, edges + 1) - np.maximum(middles - half, edges)).clip(min=0)
    seen = (middles >= 0) & (middles <= sources)
    return (seen * shares / shares.sum(1, keepdims=True).clip(min=1e-9)).astype(np.float32)


def pictures(path: str, rate_hz: float) -> Iterator[list[np.ndarray]]:
    """For each step, the planes of the video's nearest picture."""
    with av.open(path) as video:
        stream, step = video.streams.video[0], 0
        for index, frame in enumerate(video.decode(stream)):
            while step / rate_hz <= (index + 0.5) / stream.guessed_rate:
                step += 1
                y, chroma = np.split(frame.to_ndarray(format="yuv420p"), [frame.height])
                yield [y, *chroma.reshape(2, frame.height // 2, frame.width // 2)]


def main() -> None:
    parser = argparse.ArgumentParser(description="Print a policy's commands for a video, as CSV.")
    parser.add_argument("model")
    parser.add_argument("video")
    parser.add_argument("--focal-px", type=float, required=True)
    parser.add_argument("--speed-mps", type=float, required=True)
    args = parser.parse_args()
    pilot = Pilot(args.model)
    print("time_s,desired_curvature,desired_accel")
    for step, planes in enumerate(pictures(args.video, pilot.rate_hz)):
        narrow, wide = (warp(planes, args.focal_px, camera) for camera in pilot.cameras.values())
        if command := pilot.step(narrow, wide, args.speed_mps):
            print(f"{step / pilot.rate_hz:.2f},{command[0]:.7f},{command[1]:.4f}")


if __name__ == "__main__":
    main()
