"""The names, shapes and units of a bundle's graph, and plausible inputs to run it on."""

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.manifest import TensorSpec
from selfdrive_e2e.trainer.data.context import HISTORY_STEPS, IMPULSE_SLOTS
from selfdrive_e2e.trainer.models.config import PolicyConfig

Arrays = dict[str, NDArray[np.uint8] | NDArray[np.float32]]

FRAMES = ("narrow", "narrow_past", "wide", "wide_past")

_OUTPUT_UNITS = {
    "features": "",
    "next_state": "",
    "plan_position": "m",
    "plan_velocity": "m/s",
    "plan_acceleration": "m/s^2",
    "plan_orientation": "rad",
    "plan_orientation_rate": "rad/s",
    "lane_lines": "m",
    "lane_line_probs": "probability",
    "road_edges": "m",
    "leads": "m, m, m/s, m/s^2",
    "lead_probs": "probability",
    "translation_mps": "m/s",
    "rotation_rps": "rad/s",
    "wide_from_device_rad": "rad",
    "camera_height_m": "m",
    "lane_change_probs": "probability",
    "road_prob": "probability",
    "visibility": "share",
    "light_probs": "probability",
    "stop_line_m": "m",
    "curvature": "1/m",
    "acceleration": "m/s^2",
}


def input_specs(config: PolicyConfig) -> dict[str, TensorSpec]:
    """The graph's inputs, in the order of `Policy.forward`."""
    frame = TensorSpec(shape=(1, *config.frame_shape), dtype="uint8", unit="packed full-range YUV 4:2:0")
    return dict.fromkeys(FRAMES, frame) | {
        "feature_history": TensorSpec(shape=(1, HISTORY_STEPS - 1, config.feature_size)),
        "lane_change_impulses": TensorSpec(shape=(1, IMPULSE_SLOTS, 2), unit="0 or 1"),
        "speed_mps": TensorSpec(shape=(1, 1), unit="m/s"),
        "left_hand_traffic": TensorSpec(shape=(1, 1), unit="0 or 1"),
        "action_delay_s": TensorSpec(shape=(1, 2), unit="s"),
        **({"state": TensorSpec(shape=(1, config.recurrent_size))} if config.recurrent_size else {}),
    }


def output_spec(name: str, shape: tuple[int, ...]) -> TensorSpec:
    """Describe one output of the graph."""
    return TensorSpec(shape=shape, unit=_OUTPUT_UNITS[name.removesuffix("_std")])


def probe_inputs(config: PolicyConfig, index: int) -> Arrays:
    """Seeded inputs. Indices 0 to 9 cover every length of history, both lane changes, a stop and 40 m/s."""
    rng = np.random.default_rng(index)
    planes, height, width = config.frame_shape
    inputs: Arrays = {}
    for name in FRAMES:  # blocks with grain on top: pure noise would look the same in every probe
        blocks = rng.normal(0, 25, (1, 1, height // 8, width // 8)).repeat(8, axis=2).repeat(8, axis=3)
        luma = rng.uniform(40, 160) + blocks + rng.normal(0, 4, (1, 4, height, width))
        chroma = rng.normal(128, 4, (1, planes - 4, height, width))
        inputs[name] = np.concatenate([luma, chroma], axis=1).clip(0, 255).astype(np.uint8)
    history = rng.standard_normal((1, HISTORY_STEPS - 1, config.feature_size), dtype=np.float32)
    history[:, : index % HISTORY_STEPS] = 0
    impulses = np.zeros((1, IMPULSE_SLOTS, 2), np.float32)
    if index % 3:
        impulses[0, rng.integers(IMPULSE_SLOTS), index % 3 - 1] = 1
    return inputs | {
        "feature_history": history,
        "lane_change_impulses": impulses,
        "speed_mps": np.array([[(20 + 5 * index) % 45]], np.float32),
        "left_hand_traffic": np.array([[index % 2]], np.float32),
        "action_delay_s": rng.uniform(0.1, 0.7, (1, 2)).astype(np.float32),
        **({"state": rng.uniform(0, 0.2, (1, size)).astype(np.float32)} if (size := config.recurrent_size) else {}),
    }
