"""The yardsticks that a world model is held against."""

import dataclasses

import numpy as np
import pytest
import torch

from selfdrive_e2e.drives.drive import open_drive
from selfdrive_e2e.drives.track import clips_of
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.roadgen.again import Moments
from selfdrive_e2e.roadgen.generate import DriveSpec, generate_drive
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.world_model.batches import WindowBatches
from selfdrive_e2e.trainer.world_model.dream import Sampling
from selfdrive_e2e.trainer.world_model.evaluation.clips import FRAMES, STEPS, Studio, takes_of
from selfdrive_e2e.trainer.world_model.evaluation.distance import ResNetDistance
from selfdrive_e2e.trainer.world_model.evaluation.pose_net import PoseNet
from selfdrive_e2e.trainer.world_model.evaluation.quality import image_quality
from selfdrive_e2e.trainer.world_model.options import WorldOptions
from selfdrive_e2e.trainer.world_model.warp_priors import each_prior, prior_places


def generated(folder, frames, **settings):
    spec = DriveSpec((TINY.narrow, TINY.wide), 7, 2, frames, depth=False, codecs=False, **settings)
    return open_drive(generate_drive(folder, spec, 3))


@pytest.fixture(scope="module")
def resnet(tmp_path_factory):
    import transformers

    torch.manual_seed(0)
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16] * 4, depths=[1] * 4)
    transformers.ResNetModel(config).save_pretrained(folder := tmp_path_factory.mktemp("resnet"))
    return str(folder)


@pytest.mark.parametrize("settings", [{"version": 1}, {"traffic": True, "non_expert": True}])
def test_a_generated_drive_is_rendered_again_from_any_pose(tmp_path, settings):
    drive, frames = generated(tmp_path, 3, **settings), np.array([5, 4])
    poses, stored = drive.arrays["world_from_camera"][frames], drive.arrays["wide"][frames]
    np.testing.assert_array_equal(Moments.of(drive, frames).seen_from(poses)[:, 1], stored)
    aside = poses.copy()
    aside[:, :3, 3] += poses[:, :3, 1]
    assert not np.array_equal(Moments.of(drive, frames).seen_from(aside)[:, 1], stored)
    for change in ({"source": "video"}, {"seed": 8}, {"clip_frames": "many"}, {"generator": 99}, {"borrowed": {}}):
        assert Moments.of(dataclasses.replace(drive, provenance=drive.provenance | change), frames) is None


@pytest.mark.parametrize("left_out", [["previous"], ["anchor"], ["slid"], ["anchor", "slid", "previous"]])
def test_a_prior_that_is_left_out_is_the_last_frame_and_the_others_are_unchanged(model, source, left_out):
    arrays = WindowBatches([source], WorldOptions(pose_dropout=0)).draw(np.random.default_rng(0), 3, 2)
    batch, wanted = {name: torch.tensor(array) for name, array in arrays.items()}, torch.ones(3, 2, dtype=torch.bool)
    places, before = prior_places(model.config), each_prior(model.priors(batch, wanted), model.config)
    model.leave_out(left_out)
    after, last = each_prior(model.priors(batch, wanted), model.config), batch["previous"][wanted]
    for name, place in places.items():
        assert not torch.equal(before[:, :, place], last)
        assert torch.equal(after[:, :, place], last if name in left_out else before[:, :, place])


def test_a_long_clip_gives_several_takes_and_the_priors_alone_are_the_best_at_each_step(model, resnet, tmp_path):
    takes = takes_of([drive := generated(tmp_path, FRAMES + STEPS, version=1)], lambda _: True, 3)
    assert [take.clip.frames[0] for take in takes] == [0, STEPS, len(drive) // 2]
    studio = Studio(model, takes[1:2], Sampling(euler_steps=1))
    model.leave_out(["slid"])
    found = image_quality(studio, ResNetDistance(resnet), PoseNet(Extractor(TINY)), priors=True)
    rivals = np.array([found["distance"][name] for name in ("previous_prior", "anchor_prior", "mixed_priors")])
    assert "slid_prior" not in found["distance"] and len(set(rivals[:, -1])) == 3
    assert found["distance"]["priors_alone"] == rivals.min(axis=0).tolist()
    assert found["steps_won"]["priors_alone"]["distance"] == (found["distance"]["sequential"] < rivals.min(0)).sum()


def test_a_resnets_distance_grows_with_noise_and_another_network_is_refused(resnet, dinov2):
    distance, plain = ResNetDistance(resnet), np.tile(np.arange(64, 192), (3, 96, 1))
    noise = np.random.default_rng(0).uniform(-1, 1, (96, 128)) * np.array([0, 5, 60])[:, None, None]
    same, near, far = distance.between(*(distance.features(p.astype(np.uint8)) for p in (plain, plain + noise)))
    assert same < 1e-6 < near < far <= 2
    with pytest.raises(InputError, match="cannot load a ResNet"):
        ResNetDistance(dinov2)


def test_every_phase_of_a_faster_drive_is_a_clip(tmp_path):
    drive = generated(tmp_path, 12)
    faster = dataclasses.replace(drive, arrays={**drive.arrays, "time_s": drive.arrays["time_s"] / 4})
    assert [clip.frames.tolist() for clip in clips_of(faster)] == [[3, 7, 11], [15, 19, 23]]
    every = [clip.frames for clip in clips_of(faster, every_phase=True)]
    assert len(every) == 8 and sorted(np.concatenate(every)) == list(range(24))
