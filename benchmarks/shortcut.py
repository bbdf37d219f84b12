"""How much of the simulator's pose offset the policy could read from reprojection artefacts alone.

    python -m selfdrive_e2e.benchmarks.shortcut CHECKPOINT

Each scene is recorded from a camera moved sideways, and reprojected back to where the car really was. The car's place
in its lane is then independent of the offset, so whatever a probe reads of it comes from the artefacts.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import nn

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.episode import random_episode
from selfdrive_e2e.roadgen.generate import RATE_HZ, DriveSpec, render_episode, stacked
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.trainer.data.augmentation import no_augmentations
from selfdrive_e2e.trainer.data.frame_pairs import pack_pairs
from selfdrive_e2e.trainer.models.bottleneck import GaussianChannel
from selfdrive_e2e.trainer.models.encoder import frozen_encoder
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor

MAX_OFFSET_M = 1.5
CAPACITIES = {"none": 1e6, "700 bits": 700.0, "100 bits": 100.0}
_FRAMES, _FOLDS = 3, 5


def reprojected_features(extractor: Extractor, scenes: int) -> tuple[Array, Array, Array]:
    """For each scene: the features, the offset, and, as a control, the camera's true place in its lane."""
    cameras, encode = (extractor.config.narrow, extractor.config.wide), frozen_encoder(extractor, torch.device("cpu"))
    spec, rng = DriveSpec(cameras, 0, 1, _FRAMES, depth=True, version=1), np.random.default_rng(0)
    features, offsets_m, places_m = [], [], []
    for number in range(scenes):
        episode = random_episode(SceneRng(f"shortcut {number}"), 4 * _FRAMES)
        if not episode.has_road:
            continue
        camera_from_recorder = np.eye(4)
        camera_from_recorder[1, 3] = -(offset_m := rng.uniform(-MAX_OFFSET_M, MAX_OFFSET_M))
        recorded = replace(episode, world_from_camera=episode.world_from_camera @ camera_from_recorder)
        arrays = stacked(list(render_episode(recorded, spec, 0)))
        views = ReprojectiveSimulator(Drive(Path(), cameras, RATE_HZ, _FRAMES, spec.provenance(0), arrays)).episode(rng)
        past, now = (views.render(frame, episode.world_from_camera[episode.rendered[4 * frame]]) for frame in (1, 2))
        features.append(encode(pack_pairs([(now[0], past[0], now[1], past[1])], no_augmentations(1, cameras)))[0])
        offsets_m.append(offset_m)
        places_m.append(offset_m - arrays["lane_lines"][-1, 1:3, 0, 0].mean())
    return np.array(features), np.array(offsets_m), np.nan_to_num(places_m)


def probe_r2(features: Array, targets: Array, bits: float) -> Array:
    """The share of each target's variance that a small network explains from noisy features, cross-validated."""
    torch.manual_seed(0)
    x, y = torch.tensor(features), torch.tensor((targets - targets.mean(0)) / targets.std(0), dtype=torch.float32)
    channel, predicted = GaussianChannel(x.shape[1], bits).train(), torch.zeros_like(y)
    for fold in range(_FOLDS):
        held_out = torch.arange(len(x)) % _FOLDS == fold
        probe = nn.Sequential(nn.Linear(x.shape[1], 64), nn.SiLU(), nn.Dropout(0.3), nn.Linear(64, y.shape[1]))
        optimizer = torch.optim.AdamW(probe.parameters(), 5e-3, weight_decay=1.0)
        for _ in range(200):
            optimizer.zero_grad()
            (probe(channel(x[~held_out])) - y[~held_out]).square().mean().backward()
            optimizer.step()
        predicted[held_out] = probe.eval()(channel(x[held_out])).detach()
    return (1 - (predicted - y).square().mean(0)).numpy()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkpoint", type=Path, help="an extractor's or a policy's")
    parser.add_argument("--scenes", type=int, default=1000, help="50 to 100,000 (default: %(default)s)")
    args = parser.parse_args()
    torch.set_num_threads(1)
    try:
        if not 50 <= args.scenes <= 100_000:
            raise InputError(f"--scenes must be from 50 to 100000, not {args.scenes}")
        features, offsets_m, places_m = reprojected_features(load_extractor(args.checkpoint), args.scenes)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(f"R^2 over {len(features)} scenes\nbottleneck  offset  its size  place in lane (control)")
    for name, bits in CAPACITIES.items():
        signed, size, place = probe_r2(features, np.column_stack([offsets_m, np.abs(offsets_m), places_m]), bits)
        print(f"{name:10}  {signed:6.2f}  {size:8.2f}  {place:13.2f}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
