"""All of a world model's scores, as in section 4.6 of the paper."""

from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from selfdrive_e2e.drives.drive import Drive, open_drive
from selfdrive_e2e.drives.frames import GAP_S, Cameras
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.generate import DriveSpec, generate_drives
from selfdrive_e2e.trainer.world_model.dream import Sampling
from selfdrive_e2e.trainer.world_model.evaluation.clips import FRAMES, MIN_SPEED_MPS, Studio, Take, takes_of
from selfdrive_e2e.trainer.world_model.evaluation.distance import Distance
from selfdrive_e2e.trainer.world_model.evaluation.pose_net import PoseNet
from selfdrive_e2e.trainer.world_model.evaluation.quality import image_quality
from selfdrive_e2e.trainer.world_model.evaluation.speed import cache_gain
from selfdrive_e2e.trainer.world_model.evaluation.steering import anchor_lane_change, anchor_pull, deviation
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.simulator import PICTURE_ANCHOR_STEPS, ROLLOUT_SAMPLING

TEST_SEEDS = (2000, 2001)  # of plain drives and of lane changes: never train on them
TEST_VERSION = 1  # of the generator: scores compare only on the same scenes
JUDGED_PARTS = frozenset({"quality", "priors"})
_CLIPS, _CLIP_FRAMES = 24, 45
_SPEED_ROLLOUTS = 8


def generated_test_drives(folder: Path, cameras: Cameras, rollouts: int, workers: int) -> list[Drive]:
    """About a third of random clips keep their lane between two painted lines."""
    count, paths = -(-4 * rollouts // _CLIPS), list[Path]()
    for seed, drives in zip(TEST_SEEDS, (count, -(-count // 2)), strict=True):
        changing = seed == TEST_SEEDS[1]
        spec = DriveSpec(cameras, seed, _CLIPS, _CLIP_FRAMES, depth=False, lane_changes=changing, version=TEST_VERSION)
        paths += generate_drives(folder, spec, drives, workers)
    return [open_drive(path) for path in sorted(paths)]


def scores(
    model: WorldModel,
    drives: Sequence[Drive],
    pose_net: PoseNet,
    distance: Distance | None,
    sampling: Sampling,
    parts: Collection[str],
    limit: int,
) -> Iterator[dict[str, Any]]:
    """Each part as it is measured. One that no clip is fit for is left out. Only `JUDGED_PARTS` need `distance`."""
    if pose_net.cameras != model.cameras:
        raise InputError("the pose net and the world model are of different presets")
    if not takes_of(drives, Take.on_a_road, 1):
        raise InputError(f"no clip has {FRAMES * GAP_S:g} s on a road at over {MIN_SPEED_MPS:g} m/s")

    def studios(wanted: Callable[[Take], bool], most: int = limit, how: Sampling = sampling) -> list[Studio]:
        return [Studio(model, takes, how)] if (takes := takes_of(drives, wanted, most)) else []

    if "cache" in parts:
        yield from map(cache_gain, studios(Take.on_a_road, min(limit, _SPEED_ROLLOUTS)))
    if not JUDGED_PARTS.isdisjoint(parts):
        assert distance is not None
        priors = "priors" in parts
        yield from (image_quality(studio, distance, pose_net, priors=priors) for studio in studios(Take.on_a_road))
    for studio in studios(Take.keeps_lane) if "deviation" in parts else ():
        found = deviation(studio, pose_net)
        yield {"deviation_followed": found["followed"], "deviation": found}
    for studio in studios(Take.keeps_lane, how=ROLLOUT_SAMPLING) if "simulator" in parts else ():
        yield {"deviation_as_simulator": deviation(studio, pose_net, PICTURE_ANCHOR_STEPS)}
    if "anchor" in parts:
        half = -(-limit // 2)  # each is dreamt twice, and for longer
        yield from ({"anchor_pull": anchor_pull(studio, pose_net)} for studio in studios(Take.keeps_lane, half))
        yield from ({"anchor_lane_change": anchor_lane_change(s, pose_net)} for s in studios(Take.changes_lane, half))
