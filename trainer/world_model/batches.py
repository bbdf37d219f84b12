"""Training windows: some frames of a clip, an anchor after them, and each frame's plan."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import clips_of
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.selection import is_expert
from selfdrive_e2e.trainer.models.world_config import CONTEXT_FRAMES
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES, ANCHOR_RANGE_S, HISTORY_POSES, Situation
from selfdrive_e2e.trainer.teachers.plan_batches import teachable_plans
from selfdrive_e2e.trainer.teachers.plan_model import model_inputs
from selfdrive_e2e.trainer.world_model.conditions import anchor_inputs, frame_inputs
from selfdrive_e2e.trainer.world_model.footage import Footage, Shots
from selfdrive_e2e.trainer.world_model.options import WorldOptions

FULL_WINDOW = CONTEXT_FRAMES + 1
SHORT_WINDOW = 4
NEAR_ANCHOR_SHARE = 0.4  # within 0.8 s of the window's end, as when the model is a simulator
UNANCHORED_SHARE = 0.08


@dataclass(frozen=True)
class Source:
    drive: Drive
    latents: Array
    posed: bool = True


@dataclass(frozen=True)
class _Reel:
    footage: Footage
    plans: Array  # of the whole drive; NaN where there is nothing to imitate
    posed: bool
    expert: bool


class WindowBatches:
    def __init__(self, sources: Sequence[Source], options: WorldOptions) -> None:
        self._options, self._reels = options, []
        for source in sources:
            expert, plans = is_expert(source.drive), teachable_plans(source.drive)
            clips = [clip for clip in clips_of(source.drive, every_phase=True) if len(clip.frames) >= FULL_WINDOW]
            footage = [Footage.of(source.drive, clip, source.latents) for clip in clips]
            self._reels += [_Reel(one, plans, source.posed, expert) for one in footage]
        experts = np.array([reel.expert for reel in self._reels], bool)
        lengths = np.array([len(reel.footage) for reel in self._reels], np.float64)
        if not experts.any():
            seconds = FULL_WINDOW * GAP_S
            raise InputError(f"no expert's clip of {sources[0].drive.path} or the drives with it lasts {seconds:g} s")
        share = options.non_expert * (not experts.all())
        self._odds = lengths * np.where(
            experts, (1 - share) / lengths[experts].sum(), share / max(lengths[~experts].sum(), 1)
        )

    def draw(self, rng: np.random.Generator, count: int, frames: int) -> dict[str, Array]:
        reels = [self._reels[number] for number in rng.choice(len(self._reels), count, p=self._odds)]
        farthest = round(ANCHOR_RANGE_S[1] / GAP_S) - frames + 1
        far = 5 + (farthest - 5) * rng.random(count) ** 2
        gaps = np.where(rng.random(count) < NEAR_ANCHOR_SHARE, rng.integers(1, 5, count), far.round()).astype(int)
        # Where the clip is long enough, the window leaves room for the anchor's first two pictures.
        spare = np.array([len(reel.footage) - frames for reel in reels])
        starts = rng.integers(np.where(spare > gaps, spare - gaps, spare + 1))
        behind = HISTORY_POSES - 1
        windows = [reel.footage.shots(at + np.arange(-behind, frames)) for reel, at in zip(reels, starts, strict=True)]
        firsts = starts + frames - 1 + gaps
        anchors = [reel.footage.shots(at + np.arange(ANCHOR_POSES)) for reel, at in zip(reels, firsts, strict=True)]
        shots, anchor = Shots.stack(windows), Shots.stack(anchors)

        # Bad steering cannot be guessed from the pictures, so a non-expert's poses are never hidden.
        dropped = rng.random(count) < self._options.pose_dropout
        unposed = np.array(
            [not reel.posed or (reel.expert and drop) for reel, drop in zip(reels, dropped, strict=True)]
        )
        unanchored = rng.random(count) < UNANCHORED_SHARE
        shots.forget_poses(unposed)
        anchor.forget_poses(unposed | unanchored)
        anchor.forget_pictures(unanchored)
        ahead_s = GAP_S * (gaps[:, None] + np.arange(frames)[::-1])
        ahead_s[unanchored] = ANCHOR_RANGE_S[1] + GAP_S * np.arange(frames)[::-1]

        histories = np.lib.stride_tricks.sliding_window_view(shots.planar, HISTORY_POSES, axis=1).swapaxes(2, 3)
        situation = Situation(np.concatenate(histories), anchor.planar.repeat(frames, axis=0), ahead_s.ravel())
        plans = np.concatenate(
            [r.plans[r.footage.clip.frames[at : at + frames]] for r, at in zip(reels, starts, strict=True)]
        )
        known = np.isfinite(situation.history).all(axis=(1, 2)) & (situation.anchor_s > ANCHOR_RANGE_S[0] - GAP_S / 2)
        plans[~known] = np.nan
        return {
            "latents": np.ascontiguousarray(shots.latents[:, behind:]),
            **frame_inputs(shots[:, behind - 1 :], anchor, ahead_s),
            **anchor_inputs(anchor),
            **{f"plan_{name}": np.nan_to_num(values) for name, values in model_inputs(situation).items()},
            "plan": plans,
        }
