"""What Video2Reward learns from: the tokens and true scores of a drive's clips, recorded or dreamt."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import Cameras, Pictures
from selfdrive_e2e.drives.track import Clip, clips_of
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.trainer.data.shards import Shard
from selfdrive_e2e.trainer.data.stored_arrays import store_array, stored_array
from selfdrive_e2e.trainer.hardware import prepare_to_train, reachable
from selfdrive_e2e.trainer.methods.video2reward.infractions import STEPS, infractions
from selfdrive_e2e.trainer.methods.video2reward.manoeuvres import dreamt, varied
from selfdrive_e2e.trainer.methods.video2reward.reward import FRAMES, TOKEN_SHAPE, Backbone
from selfdrive_e2e.trainer.storage.integrity import tensors_sha256
from selfdrive_e2e.trainer.teachers.rails.log import WorldLogs
from selfdrive_e2e.trainer.world_model.dream import Sampling
from selfdrive_e2e.trainer.world_model.evaluation.clips import Studio, Take
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.storage import load_tokenizer, load_world_model
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer

_ENTRY = np.dtype(
    [
        ("tokens", np.float16, (len(FRAMES), *TOKEN_SHAPE)),
        ("score", np.float32),
        ("moments", np.float32, (len(FRAMES), 4)),
    ]
)
_SAMPLING = Sampling(euler_steps=2)
_ASIDE_M, _ACCEL_MPS2 = 0.9, 1.5  # the deviations of a dreamt clip's manoeuvre
_DREAMS_AT_ONCE = 16


class ClipCache:
    """With a `tokenizer`, every other training clip is seen through it. With a `world_model`, those are dreamt too.

    Another process that is sent this loads the models for itself.
    """

    def __init__(
        self,
        root: Path,
        dinov2: str,
        cameras: Cameras,
        device: torch.device,
        tokenizer: Path | None = None,
        world_model: Path | None = None,
    ) -> None:
        self._dinov2, self._cameras, self._device = dinov2, cameras, device
        self._tokenizer_path, self._world_path = tokenizer, world_model
        if self._world and self._world.cameras != cameras:
            raise InputError(f"{world_model} dreams for another preset's cameras")
        weights = [model and tensors_sha256(model.state_dict()) for model in (self._tokenizer, self._world)]
        digest = hashlib.sha256(repr((dinov2, cameras, weights)).encode())
        self._folder = root.absolute() / f"clips-{digest.hexdigest()[:16]}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_backbone", "_tokenizer", "_world")}

    def clips(self, shard: Shard, training: bool) -> list[Array]:
        progress, found = Progress("DINOv2 tokens", 0, len(shard), "drives", 1), list[Array]()
        for done, (fingerprint, drive) in enumerate(shard, 1):
            if (entries := stored_array(self._path(fingerprint, training), _ENTRY)) is None:
                entries = self._store(drive, fingerprint, training)
                progress.update(done)
            found += list(np.array(entries))
        if not found:
            raise InputError(f"no clip of {shard[0][1].path} or the drives with it has {STEPS + 1} frames in one lane")
        return found

    def prepare(self, drive: Drive, fingerprint: str) -> None:
        """For a generator's process."""
        prepare_to_train(threads=1)
        self._store(drive, fingerprint, training=True)

    def _path(self, fingerprint: str, training: bool) -> Path:
        return self._folder / f"{fingerprint}-{'mixed' if training else 'plain'}.npy"

    def _store(self, drive: Drive, fingerprint: str, training: bool) -> Array:
        logs, pictures, entries = WorldLogs.of([drive]), Pictures(drive, self._cameras), []
        clips = list(_in_one_lane(drive, logs))
        for number, clip in enumerate(clips):
            shown = np.array([pictures.frame(frame)[1] for frame in clip.frames[FRAMES]])
            if training and self._tokenizer and number % 2:
                shown = self._tokenizer.to(reachable(self._device)).reconstruct(shown)
            entries.append(self._entry(shown, logs[clip.frames[:1]], clip.track[: STEPS + 1]))
        if training and self._world:
            rng, starts = np.random.default_rng(int(fingerprint, 16)), clips[1::2]
            for first in range(0, len(starts), _DREAMS_AT_ONCE):
                entries += self._dreamt_entries(self._world, drive, starts[first : first + _DREAMS_AT_ONCE], logs, rng)
        return store_array(self._path(fingerprint, training), np.array(entries, _ENTRY))

    def _dreamt_entries(
        self, world: WorldModel, drive: Drive, clips: Sequence[Clip], logs: WorldLogs, rng: np.random.Generator
    ) -> list[tuple[Array, ...]]:
        """Each is of a manoeuvre that the driver did not make, so that only the dream can tell its score."""
        studio = Studio(world.to(reachable(self._device)), [Take(drive, clip) for clip in clips], _SAMPLING, STEPS + 1)
        tracks = np.stack([varied(clip.track[: STEPS + 1], *rng.normal(0, [_ASIDE_M, _ACCEL_MPS2])) for clip in clips])
        parts = zip(dreamt(studio, 0, tracks)[:, FRAMES, 1], clips, tracks, strict=True)
        return [self._entry(shown, logs[clip.frames[:1]], track) for shown, clip, track in parts]

    def _entry(self, shown: Array, log: WorldLogs, track: Array) -> tuple[Array, ...]:
        true = infractions(log, track[None])
        moments = np.column_stack([true.graded[0], true.offsets_m[0].clip(-1.8, 1.8)])[FRAMES]
        return self._backbone.tokens(shown), true.score[0], moments

    @cached_property
    def _backbone(self) -> Backbone:
        return Backbone(self._dinov2, reachable(self._device))

    @cached_property
    def _tokenizer(self) -> Tokenizer | None:
        return load_tokenizer(self._tokenizer_path) if self._tokenizer_path else None

    @cached_property
    def _world(self) -> WorldModel | None:
        return load_world_model(self._world_path) if self._world_path else None


def _in_one_lane(drive: Drive, logs: WorldLogs) -> Iterator[Clip]:
    """Each starts 3 s of logged driving with no lane change."""
    known = logs.known
    for clip in clips_of(drive):
        for first in range(0, len(clip.frames) - STEPS, STEPS):
            frames = clip.frames[first : first + STEPS + 1]
            if known[frames[0]] and not drive.arrays["impulse_side"][frames].any():
                yield clip.part(first)
