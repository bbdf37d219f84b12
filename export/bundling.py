"""Write a policy as a bundle, but only one that has been shown to compute the same thing."""

import copy
import hashlib
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from pydantic import JsonValue

from selfdrive_e2e import __version__
from selfdrive_e2e.agreement import TOLERANCE_MPS2
from selfdrive_e2e.bundle import Bundle, write_bundle
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.clips import CLIP_FRAMES, Clip, Stretch, generated, recorded
from selfdrive_e2e.export.cost import graph_cost, int8_macs
from selfdrive_e2e.export.differences import LIMIT_SHARES, Differences, drive
from selfdrive_e2e.export.fp16 import as_on_a_gpu, to_fp16
from selfdrive_e2e.export.graph import to_onnx
from selfdrive_e2e.export.int8 import Calibrated
from selfdrive_e2e.export.interface import input_specs
from selfdrive_e2e.export.mixed_precision import choose_layers
from selfdrive_e2e.export.parity import require_parity, run_bundle, run_policy
from selfdrive_e2e.export.provenance import describe
from selfdrive_e2e.export.samples import SAMPLES, make_reference, reference_clips
from selfdrive_e2e.export.validation import check_destination, read_results, with_results
from selfdrive_e2e.manifest import MAX_SMOOTHING_S, Manifest
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.data.real_driving import total_s
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.models.symmetric import SymmetricPolicy
from selfdrive_e2e.trainer.storage.checkpoint import read_info

DEFAULT_SMOOTHING_S = 0.25
PARITY_CLIPS = 24
CALIBRATION_CLIPS = {"fp32": 0, "fp16": 8, "int8": 48}


def export_checkpoint(
    checkpoint: Path,
    path: Path,
    smoothing_s: float = DEFAULT_SMOOTHING_S,
    *,
    precision: str = "fp32",
    drives: Sequence[Path] = (),
    score_files: Sequence[Path] = (),
    symmetric: bool = False,
    tolerance_mps2: float = TOLERANCE_MPS2,
    announce: Callable[[str], object] = lambda stage: None,
) -> Bundle:
    """Export a policy's checkpoint, with its provenance and its held-out metrics."""
    check_destination(path)
    policy, info = load_policy(checkpoint), read_info(checkpoint)
    if symmetric:
        policy = SymmetricPolicy(policy)
    if path.exists() and path.samefile(checkpoint):
        raise InputError(f"{path} is the checkpoint itself; choose another name")
    with checkpoint.open("rb") as file:
        provenance = describe(info, hashlib.file_digest(file, "sha256").hexdigest())
    scores: dict[str, JsonValue] = {"held_out": {**info.metrics}}
    return export_policy(
        policy,
        path,
        provenance,
        scores,
        smoothing_s,
        precision=precision,
        drives=drives,
        score_files=score_files,
        real_driving_s=total_s(info.real_driving),
        tolerance_mps2=tolerance_mps2,
        announce=announce,
    )


def export_policy(
    policy: Policy,
    path: str | os.PathLike[str],
    provenance: Mapping[str, JsonValue] | None = None,
    scores: Mapping[str, JsonValue] | None = None,
    smoothing_s: float = DEFAULT_SMOOTHING_S,
    *,
    precision: str = "fp32",
    drives: Sequence[Path] = (),
    score_files: Sequence[Path] = (),
    real_driving_s: float = 0.0,
    tolerance_mps2: float = TOLERANCE_MPS2,
    announce: Callable[[str], object] = lambda stage: None,
) -> Bundle:
    """Export `policy`, leaving it as it was. Raises `InputError`, and writes nothing, if parity fails.

    Frames come from the drives under `drives`, or else from the generator. `score_files` are from `eval --json`.
    `real_driving_s` is the distinct real driving that supervised the action.
    `tolerance_mps2` is how far a command may be from PyTorch's, as in `replay --compare`.
    `announce` is told of each stage as it begins.
    """
    if not 0 <= smoothing_s <= MAX_SMOOTHING_S:
        raise InputError(f"the steering's smoothing must be from 0 to {MAX_SMOOTHING_S} s, not {smoothing_s}")
    if not 0 <= real_driving_s < math.inf:
        raise InputError(f"real_driving_s must be a number of seconds, not {real_driving_s}")
    if not 0 < tolerance_mps2 < math.inf:
        raise InputError(f"the tolerance must be a positive number of m/s^2, not {tolerance_mps2}")
    _check_precision(precision)
    config, results = policy.config, [read_results(file) for file in score_files]
    calibration, held_out = _choose_stretches(config, drives, CALIBRATION_CLIPS[precision])
    policy = copy.deepcopy(policy).to("cpu", torch.float32).eval()

    announce("tracing the graph")
    traced = _trace(policy, Path(path), smoothing_s)
    trace_parity = require_parity(policy, traced)
    if calibration:
        announce(f"calibrating {precision} on {len(calibration)} clips")
    scenes, clips = reference_clips(config), _calibration_clips(config, calibration)
    if precision == "int8":
        seen = [*clips, *scenes]
        calibrated = Calibrated(traced.model, seen)
        model = calibrated.quantised(choose_layers(traced, calibrated, seen, tolerance_mps2))
    else:
        model = to_fp16(traced.model, clips) if precision == "fp16" else traced.model
    bundle = _with_graph(traced, precision, model)
    manifest = with_results(bundle.manifest, results)

    announce(f"comparing with PyTorch on {len(held_out)} clips")
    differences = _compare(policy, bundle, [stretch.load(config) for stretch in held_out], tolerance_mps2)
    differences.require_small()
    frames: dict[str, JsonValue] = {
        "frames": "drives" if drives else "filmed by the generator",
        "calibration_steps": len(calibration) * (CLIP_FRAMES - 1),
    }
    cost = {**graph_cost(model)._asdict(), "fp32_nodes": graph_cost(traced.model).nodes, "int8_macs": int8_macs(model)}
    record = {
        "real_driving_s": real_driving_s,
        # A 0.1.0 runtime gives control on `trained_on_real` alone.
        "provenance": {**manifest.provenance, **(provenance or {}), "graph": cost, "trained_on_real": False},
        "scores": {**(scores or {}), "export_parity": trace_parity, "parity": differences.report(frames)},
    }
    reference = make_reference(config, scenes, run_policy(policy), run_bundle(bundle), differences)
    return write_bundle(path, manifest.model_copy(update=record), bundle.model, reference)


def bundle_for_timing(policy: Policy, precision: str = "fp32") -> Bundle:
    """The graph that export would make if every layer bore INT8: calibrated on one clip, unchecked, unfit to drive."""
    _check_precision(precision)
    config = policy.config
    traced = _trace(copy.deepcopy(policy).to("cpu", torch.float32).eval(), Path(config.name), DEFAULT_SMOOTHING_S)
    if precision == "fp32":
        return _with_graph(traced, precision, traced.model)
    clips = _calibration_clips(config, generated(config, range(1)))
    if precision == "fp16":
        return _with_graph(traced, precision, to_fp16(traced.model, clips))
    calibrated = Calibrated(traced.model, clips)
    return _with_graph(traced, precision, calibrated.quantised(calibrated.macs))


def _check_precision(precision: str) -> None:
    if precision not in LIMIT_SHARES:
        raise InputError(f"unknown precision {precision!r}; choose from {', '.join(LIMIT_SHARES)}")


def _choose_stretches(config: PolicyConfig, drives: Sequence[Path], wanted: int) -> tuple[list[Stretch], list[Stretch]]:
    """Some to calibrate on and others to compare on, both from all over the drives."""
    total = wanted + PARITY_CLIPS
    stretches = recorded(drives, total) if drives else generated(config, range(SAMPLES, SAMPLES + total))
    if wanted and len(stretches) < 2:
        raise InputError(f"calibrating and comparing take {CLIP_FRAMES} frames each, and the drives hold too few")
    count = max(len(stretches) * wanted // total, min(wanted, 1))
    chosen = {index * len(stretches) // count for index in range(count)}
    return (
        [stretch for index, stretch in enumerate(stretches) if index in chosen],
        [stretch for index, stretch in enumerate(stretches) if index not in chosen],
    )


def _calibration_clips(config: PolicyConfig, stretches: Sequence[Stretch]) -> Iterator[Clip]:
    """Every other one is seen through a random camera, as in training, so that the ranges fit more than one."""
    rng = np.random.default_rng(0)
    return (stretch.load(config, rng if index % 2 else None) for index, stretch in enumerate(stretches))


def _trace(policy: Policy, path: Path, smoothing_s: float) -> Bundle:
    config = policy.config
    model, outputs = to_onnx(policy)
    manifest = Manifest(
        narrow_camera=config.narrow,
        wide_camera=config.wide,
        frame_gap_s=GAP_S,
        history_spacing_s=GAP_S,
        steering_smoothing_s=smoothing_s,
        steering_filter_order=2,
        inputs=input_specs(config),
        outputs=outputs,
        recurrent_state={"state": "next_state"} if config.recurrent_size else {},
        provenance={
            "preset": config.name,
            "symmetric": isinstance(policy, SymmetricPolicy),
            "exported_by": f"selfdrive-e2e {__version__}",
        },
    )
    return Bundle(manifest, model, path)


def _with_graph(traced: Bundle, precision: str, model: bytes) -> Bundle:
    manifest = traced.manifest.model_copy(update={"precision": precision, "sha256": hashlib.sha256(model).hexdigest()})
    return Bundle(manifest, model, traced.path)


def _compare(policy: Policy, bundle: Bundle, clips: Sequence[Clip], tolerance_mps2: float) -> Differences:
    manifest, graphs = bundle.manifest, [bundle]
    if manifest.precision == "fp16":
        graphs.append(replace(bundle, model=as_on_a_gpu(bundle.model)))
    expected = drive(run_policy(policy), clips, manifest)
    found = [drive(run_bundle(graph), clips, manifest) for graph in graphs]
    return Differences(manifest, expected, found, tolerance_mps2)
