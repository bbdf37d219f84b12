"""Write a policy as a bundle, but only one that has been shown to compute the same thing."""

import copy
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

import torch
from pydantic import JsonValue

from selfdrive_e2e import __version__
from selfdrive_e2e.bundle import Bundle, write_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.graph import to_onnx
from selfdrive_e2e.export.interface import input_specs
from selfdrive_e2e.export.parity import require_parity
from selfdrive_e2e.export.provenance import describe
from selfdrive_e2e.manifest import MAX_SMOOTHING_S, Manifest
from selfdrive_e2e.trainer.checkpoint import load_policy, read_info
from selfdrive_e2e.trainer.models.config import STEP_S
from selfdrive_e2e.trainer.models.policy import Policy

DEFAULT_SMOOTHING_S = 0.2


def export_checkpoint(checkpoint: Path, path: Path, smoothing_s: float = DEFAULT_SMOOTHING_S) -> Bundle:
    """Export a policy's checkpoint, with its provenance and its held-out metrics."""
    if path.suffix.lower() != ".bundle":  # which also keeps a slip from overwriting a checkpoint
        raise InputError(f"{path}: a bundle's name must end in .bundle")
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the bundle file to write")
    policy, info = load_policy(checkpoint), read_info(checkpoint)
    if path.exists() and path.samefile(checkpoint):
        raise InputError(f"{path} is the checkpoint itself; choose another name")
    with checkpoint.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    return export_policy(policy, path, describe(info, sha256), {"held_out": {**info.metrics}}, smoothing_s)


def export_policy(
    policy: Policy,
    path: str | os.PathLike[str],
    provenance: Mapping[str, JsonValue] | None = None,
    scores: Mapping[str, JsonValue] | None = None,
    smoothing_s: float = DEFAULT_SMOOTHING_S,
) -> Bundle:
    """Export `policy` in float32, leaving it as it was. Raises `InputError`, and writes nothing, if parity fails."""
    if not 0 <= smoothing_s <= MAX_SMOOTHING_S:
        raise InputError(f"the steering's smoothing must be from 0 to {MAX_SMOOTHING_S} s, not {smoothing_s}")
    config = policy.config
    reference = copy.deepcopy(policy).to("cpu", torch.float32).eval()
    model, outputs = to_onnx(reference)
    manifest = Manifest(
        narrow_camera=config.narrow,
        wide_camera=config.wide,
        frame_gap_s=STEP_S,
        history_spacing_s=STEP_S,
        steering_smoothing_s=smoothing_s,
        inputs=input_specs(config),
        outputs=outputs,
        precision="fp32",
        provenance={"preset": config.name, "exported_by": f"selfdrive-e2e {__version__}", **(provenance or {})},
    )
    parity = require_parity(reference, Bundle(manifest, model, Path(path)))
    return write_bundle(
        path, manifest.model_copy(update={"scores": {**(scores or {}), "export_parity": parity}}), model
    )
