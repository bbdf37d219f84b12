"""ReSim's uses of a world model: read its dreams back as trajectories, and choose among plans by their reward."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array, Drive, open_drive
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.drives.track import clips_of, placed, planar_future, relative
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.generate import DriveSpec, generate_drives
from selfdrive_e2e.trainer.data.context import IMPULSE_SLOTS
from selfdrive_e2e.trainer.data.temporal_batches import HELD_OUT_DELAY_S
from selfdrive_e2e.trainer.methods.video2reward.infractions import STEPS, infractions, rank_correlation
from selfdrive_e2e.trainer.methods.video2reward.inverse_dynamics import InverseDynamics, features_of
from selfdrive_e2e.trainer.methods.video2reward.manoeuvres import MANOEUVRES, dreamt, varied
from selfdrive_e2e.trainer.methods.video2reward.reward import FRAMES, Backbone, RewardHead
from selfdrive_e2e.trainer.models.policy import Policy, likeliest
from selfdrive_e2e.trainer.models.world_config import CONTEXT_FRAMES
from selfdrive_e2e.trainer.teachers.rails.log import OFFSET, WorldLogs
from selfdrive_e2e.trainer.world_model.dream import Sampling
from selfdrive_e2e.trainer.world_model.evaluation.clips import Studio, Take
from selfdrive_e2e.trainer.world_model.evaluation.score import TEST_VERSION
from selfdrive_e2e.trainer.world_model.model import WorldModel

TEST_SEED = 2002  # never train on it
VIDEO_POLICY = "video prediction"
CLIP_FRAMES = CONTEXT_FRAMES + STEPS
CONTESTED = 0.05  # a scene in which the best plan's true score beats the worst's by more than this
_NOW, _CLIPS, _BATCH = CONTEXT_FRAMES - 1, 24, 16


@dataclass(frozen=True)
class Judges:
    backbone: Backbone
    reward: RewardHead
    inverse_dynamics: InverseDynamics


def generated_choice_drives(folder: Path, cameras: Cameras, scenes: int, workers: int) -> list[Drive]:
    spec = DriveSpec(
        cameras, TEST_SEED, _CLIPS, CLIP_FRAMES, False, non_expert=True, traffic=True, version=TEST_VERSION
    )
    return [open_drive(path) for path in generate_drives(folder, spec, -(-3 * scenes // (2 * _CLIPS)), workers)]


def choice_scores(
    model: WorldModel,
    sampling: Sampling,
    judges: Judges,
    policies: Mapping[str, Policy],
    drives: Sequence[Drive],
    limit: int,
    *,
    manoeuvres: bool = False,
) -> dict[str, Any]:
    """With `manoeuvres`, the first policy's plan is also offered in each of those variations."""
    variations = MANOEUVRES if manoeuvres else {}
    for config in (judges.inverse_dynamics.extractor.config, *(policy.config for policy in policies.values())):
        if (config.narrow, config.wide) != model.cameras:
            raise InputError("the world model, the inverse-dynamics model and the candidates must be of one preset")
    scenes = list(_scenes(drives))[:limit]
    if not scenes:
        raise InputError(f"no clip has {CLIP_FRAMES} logged frames in one lane: `data generate --traffic` makes some")
    batches = (scenes[at : at + _BATCH] for at in range(0, len(scenes), _BATCH))
    parts = [_judge(model, sampling, judges, policies, variations.values(), batch) for batch in batches]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    true, judged, names = found.pop("true"), found.pop("judged"), [*policies, *variations, VIDEO_POLICY]

    def table(rows: Array) -> dict[str, Any]:
        scores, chosen = true[rows], true[rows, judged[rows].argmax(axis=1)]
        ways = {"by_reward": chosen, "at_random": scores.mean(axis=1), "best_possible": scores.max(axis=1)}
        gain = chosen - ways["at_random"]
        means = {
            name: float(values.mean()) for name, values in (dict(zip(names, scores.T, strict=True)) | ways).items()
        }
        return {"scenes": len(rows), **means, "standard_error_of_gain": float(gain.std() / np.sqrt(len(rows)))}

    contested = np.flatnonzero(np.ptp(true, axis=1) > CONTESTED)
    correlations = {
        "rank_correlation_in_dreams": rank_correlation(judged.ravel(), true.ravel()),
        "rank_correlation_in_recordings": rank_correlation(*found.pop("recording").T),
    }
    return {
        "choice": table(np.arange(len(true))),
        "contested_choice": table(contested) if len(contested) else None,
        **{name: value if np.isfinite(value) else None for name, value in correlations.items()},
        "trajectory_error_m": {
            name: {"ahead": float(errors[..., 0].mean()), "aside": float(errors[..., 1].mean())}
            for name, errors in found.items()
        },
    }


def _scenes(drives: Sequence[Drive]) -> Iterator[tuple[Take, WorldLogs]]:
    """Moments at which the car moves, is within its lane, and has hit nothing."""
    for drive in drives:
        logs = WorldLogs.of([drive])
        for clip in (clip for clip in clips_of(drive) if len(clip.frames) >= CLIP_FRAMES):
            log = logs[clip.frames[[_NOW]]]
            offset_m = log.lane_state[:, OFFSET, None]
            if log.known[0] and not drive.arrays["impulse_side"][clip.frames[:CLIP_FRAMES]].any():
                room_m = log.lead(np.zeros(1), np.zeros((1, 1)), offset_m)[0].item()
                if log.speed_mps[0] > 3 and abs(offset_m.item()) < 1.5 and room_m > 2:
                    yield Take(drive, clip), log


def _judge(
    model: WorldModel,
    sampling: Sampling,
    judges: Judges,
    policies: Mapping[str, Policy],
    variations: Collection[tuple[float, float]],
    scenes: Sequence[tuple[Take, WorldLogs]],
) -> dict[str, Array]:
    studio = Studio(model, [take for take, _ in scenes], sampling, CLIP_FRAMES)
    recorded = np.stack([take.clip.track[_NOW:CLIP_FRAMES] for take in studio.takes])
    now, driven = recorded[:, :1], relative(recorded, recorded[:, :1])

    def read(pictures: Array) -> Array:
        return judges.inverse_dynamics.read(pictures, now[:, 0, 3])

    def true_scores(tracks: Array) -> Array:
        return np.array([infractions(log, tracks[[row]]).score[0] for row, (_, log) in enumerate(scenes)])

    def rewards(pictures: Array) -> Array:
        return judges.reward.score(np.stack([judges.backbone.tokens(clip) for clip in pictures[:, FRAMES, 1]]))

    plans = [_plan(policy, studio) for policy in policies.values()]
    plans += [np.stack([varied(track, *variation) for track in plans[0]]) for variation in variations]
    plans.append(read(dreamt(studio, _NOW, None)))
    scores = {
        "true": np.stack([true_scores(plan) for plan in plans], axis=1),
        "judged": np.stack([rewards(dreamt(studio, _NOW, placed(plan, now))) for plan in plans], axis=1),
        "recording": np.stack([rewards(studio.pictures[:, _NOW:]), true_scores(driven)], axis=1),
    }
    readings = {"recorded_video": read(studio.pictures[:, _NOW:]), "dreamt_video": read(dreamt(studio, _NOW, recorded))}
    readings |= {"video_prediction_policy": plans[-1], "straight_on": 0 * driven}
    readings["straight_on"][..., 0] = now[..., 3] * np.linspace(0, 3, STEPS + 1)
    errors = {name: np.abs(track - driven)[:, 1:, :2] for name, track in readings.items()}
    return errors | scores


@torch.inference_mode()
def _plan(policy: Policy, studio: Studio) -> Array:
    features = torch.from_numpy(features_of(policy.extractor, studio.pictures[:, :CONTEXT_FRAMES]))
    speed_mps, left_hand = (
        torch.tensor([[float(take.label(name)[_NOW])] for take in studio.takes])
        for name in ("speed_mps", "left_hand_traffic")
    )
    delay_s, impulses = torch.tensor(HELD_OUT_DELAY_S), torch.zeros(len(features), 1, IMPULSE_SLOTS, 2)
    outputs = policy.temporal(features, speed_mps, left_hand, delay_s.expand(len(features), 1, 2), impulses)
    return planar_future(likeliest(outputs["plan"], outputs["plan_logits"])[:, 0].double().numpy())[0][:, : STEPS + 1]
