"""The runtime's whole step against the plain way to run the same weights: OpenCV and eager PyTorch."""

import itertools
from collections import deque
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from selfdrive_e2e.backends import Backend
from selfdrive_e2e.benchmarks.backend_race import Peer
from selfdrive_e2e.benchmarks.frame_pool import CALIBRATION, FramePool
from selfdrive_e2e.benchmarks.preprocessing import OpenCvPreprocessor
from selfdrive_e2e.benchmarks.race import race
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.bundling import bundle_for_timing
from selfdrive_e2e.export.interface import probe_inputs
from selfdrive_e2e.export.parity import require_parity
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.models.symmetric import SymmetricPolicy
from selfdrive_e2e.trainer.presets import preset
from selfdrive_e2e.vehicle import VehicleState


def load_same_weights(checkpoint: Path, bundle: Bundle) -> Policy:
    """The checkpoint's policy, if it computes what the bundle does."""
    torch.set_num_threads(1)
    policy = load_policy(checkpoint)
    try:
        if bundle.manifest.provenance.get("symmetric"):
            policy = SymmetricPolicy(policy)
        if (policy.config.narrow, policy.config.wide) != (bundle.manifest.narrow_camera, bundle.manifest.wide_camera):
            raise InputError("their cameras differ")
        require_parity(policy, bundle)
    except (ValueError, KeyError, RuntimeError) as error:  # other shapes and names fail in a library's own words
        raise InputError(f"{checkpoint} does not hold the weights of {bundle.path}") from error
    return policy


def untrained(name: str, precision: str) -> tuple[Policy, Bundle]:
    """A preset with seeded weights, and the graph that export would make of it."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    policy = Policy(preset(name)).eval()
    return policy, bundle_for_timing(policy, precision)


def eager_peer(policy: Policy, bundle: Bundle) -> Peer:
    @torch.inference_mode()
    def model(inputs: dict[str, NDArray[Any]]) -> dict[str, torch.Tensor]:
        return policy(**{name: torch.from_numpy(array) for name, array in inputs.items()})

    return Peer(bundle.manifest, model)


def measure_step(
    bundle: Bundle, policy: Policy, pool: FramePool, turns: int, backend: Backend | None = None
) -> dict[str, float]:
    """The baseline is spared the step's checks, feature history, lane-change logic and limits."""
    manifest = bundle.manifest
    driver, vehicle, frame_ids = Driver(bundle, backend=backend), VehicleState(20.0, CALIBRATION), itertools.count(1)
    preprocessor = OpenCvPreprocessor(manifest)
    inputs = {name: torch.from_numpy(array) for name, array in probe_inputs(policy.config, 0).items()}
    recent: deque[list[torch.Tensor]] = deque(maxlen=round(manifest.frame_gap_s * manifest.rate_hz) + 1)

    def ours() -> None:
        if not (prediction := driver.step(pool.next_frames(next(frame_ids)), vehicle)).outputs:
            raise InputError(f"{bundle.path}: {prediction.reason}")

    def plain() -> None:
        preprocessor.run(pool)
        recent.append([torch.tensor(packed)[None] for packed in preprocessor.packed])
        (inputs["narrow"], inputs["wide"]), (inputs["narrow_past"], inputs["wide_past"]) = recent[-1], recent[0]
        with torch.inference_mode():
            policy(**inputs)

    times_ms = race({"ours": ours, "plain": plain}, turns)
    return {
        "step_ms": times_ms["ours"],
        "baseline_step_ms": times_ms["plain"],
        "step_speedup": times_ms["plain"] / times_ms["ours"],
    }
