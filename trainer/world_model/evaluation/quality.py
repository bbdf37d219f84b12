"""Dreams along the recorded poses, against the recorded pictures."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.trainer.models.world_config import CONTEXT_FRAMES, WorldConfig
from selfdrive_e2e.trainer.world_model.evaluation.clips import STEPS, Studio
from selfdrive_e2e.trainer.world_model.evaluation.distance import Distance
from selfdrive_e2e.trainer.world_model.evaluation.pose_net import NEAR_POINT, PoseNet, Reading
from selfdrive_e2e.trainer.world_model.network import FIRST_LOG_ODDS
from selfdrive_e2e.trainer.world_model.warp_priors import prior_count, prior_places

SPARSE_EVERY = 5  # the floor and teacher-forced frames do not change along a rollout, so every fifth step is enough


def image_quality(studio: Studio, distance: Distance, pose_net: PoseNet, *, priors: bool = False) -> dict[str, Any]:
    """Distances are of the narrow camera, and PSNR of both. The anchor starts where the rollout ends.

    With `priors`, the dream also meets `priors_alone`: at each step, the best of the rollouts that use no network.
    """
    blends = _blends(studio.model.config) if priors else {}
    unaided = {name: studio.dream(CONTEXT_FRAMES) for name in blends}
    scenes, decode = studio.scenes, studio.decode
    sequential, forced, end = studio.dream(CONTEXT_FRAMES), studio.dream(CONTEXT_FRAMES), CONTEXT_FRAMES + STEPS
    still = {"last_frame": studio.pictures[:, CONTEXT_FRAMES - 1]}
    still["last_frame_tokenized"] = dreamt = decode(studio.latents[:, CONTEXT_FRAMES - 1])
    still_features = {name: distance.features(pictures[:, 0]) for name, pictures in still.items()}
    distances, psnr_db, errors = defaultdict[str, list[float]](list), defaultdict(list), defaultdict(list)
    for step in range(CONTEXT_FRAMES, end):
        truth, shot, anchor = studio.pictures[:, step], scenes.recorded(step), scenes.anchor(step, end - step)
        drawn = sequential.draw(shot, anchor)
        past, dreamt = dreamt, decode(drawn.latents)
        shown = still | {"sequential": dreamt}
        for name, rollout in unaided.items():
            rollout.see(blended := rollout.blend(shot, anchor, blends[name]))
            shown[name] = decode(blended.latents)
        if (step - CONTEXT_FRAMES) % SPARSE_EVERY == SPARSE_EVERY - 1:
            shown |= {"tokenizer": decode(shot.latents), "teacher_forced": decode(forced.draw(shot, anchor).latents)}
            pairs = {
                "recorded": (truth, studio.pictures[:, step - 1]),
                "tokenizer": (shown["tokenizer"], decode(studio.latents[:, step - 1])),
                "sequential": (dreamt, past),
            }
            for name, pair in pairs.items():
                errors[name].append(_pose_errors(studio, step, pose_net.read(*pair)))
        sequential.see(drawn)
        forced.see(shot)
        wanted = distance.features(truth[:, 0])
        for name, pictures in shown.items():
            features = still_features.get(name) or distance.features(pictures[:, 0])
            distances[name].append(float(distance.between(features, wanted).mean()))
            square = np.square(pictures.astype(np.float32) - truth).mean(axis=(1, 2, 3))
            psnr_db[name].append(float(np.mean(10 * np.log10(255**2 / np.maximum(square, 1e-3)))))

    if blends:
        distances["priors_alone"] = np.min([distances[name] for name in blends], axis=0).tolist()
        psnr_db["priors_alone"] = np.max([psnr_db[name] for name in blends], axis=0).tolist()

    def steps_won(rival: str) -> dict[str, int]:
        by_distance = np.less(distances["sequential"], distances[rival])
        return {
            "distance": int(by_distance.sum()),
            "psnr": int(np.greater(psnr_db["sequential"], psnr_db[rival]).sum()),
        }

    won = {name: steps_won(name) for name in [*still, *["priors_alone"] * priors]}
    return {
        "rollouts": len(scenes),
        "distance_name": distance.name,
        "beats_last_frame": won["last_frame"]["distance"] == STEPS,
        "beats_last_frame_tokenized": won["last_frame_tokenized"]["distance"] == STEPS,
        "steps_won": won,
        "distance": dict(distances),
        "psnr_db": dict(psnr_db),
        "pose_net_error": {name: _means(found) for name, found in errors.items()},
    }


def _blends(config: WorldConfig) -> dict[str, Tensor]:
    """Each moved prior by itself, and all of them as an untrained network mixes them."""
    count = prior_count(config)
    alone = {f"{name}_prior": torch.eye(count)[place] for name, place in prior_places(config).items()}
    return alone | {"mixed_priors": torch.tensor(FIRST_LOG_ODDS[:count]).softmax(0)}


def _pose_errors(studio: Studio, step: int, reading: Reading) -> dict[str, Array]:
    errors: dict[str, Array] = {}
    for name, parts in (("translation_mps", "xyz"), ("rotation_rps", ("roll", "pitch", "yaw"))):
        if all(name in take.drive.arrays for take in studio.takes):
            error = getattr(reading, name) - np.array([take.label(name)[step] for take in studio.takes])
            errors |= {f"{part}_{name[-3:]}": error[:, axis] for axis, part in enumerate(parts)}
    if all("lane_lines" in take.drive.arrays for take in studio.takes):
        lines = np.array([take.label("lane_lines")[step, 1:3, NEAR_POINT, 0] for take in studio.takes])
        errors["lane_lines_m"] = (reading.lane_lines_y_m - lines).ravel()
    return errors


def _means(found: list[dict[str, Array]]) -> dict[str, float]:
    errors = {name: np.abs(np.concatenate([one[name] for one in found])) for name in found[0]}
    return {name: float(np.nanmean(values)) for name, values in errors.items() if np.isfinite(values).any()}
