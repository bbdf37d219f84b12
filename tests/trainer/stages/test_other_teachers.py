"""The stages of World on Rails, latent distillation and Video2Reward, through the command line."""

import math
from functools import partial
from itertools import islice

import numpy as np
import pytest
import torch

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.eval.real_footage import blank_footage
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.rollout.worker import RolloutWorker
from selfdrive_e2e.trainer.storage.checkpoint import read_checkpoint, read_info
from selfdrive_e2e.trainer.teachers.rails.teacher import RailsTeacher
from selfdrive_e2e.trainer.teachers.storage import load_ego
from tests.trainer.drives import make_drive


def attempt(data, root, stage, *flags, out=None, steps=2):
    out = root / (out or stage)
    return main(["train", stage, *map(str, ["--data", data, "--out", out, "--steps", steps, "--threads", 1, *flags])])


@pytest.fixture(scope="module")
def train(traffic_drives, tmp_path_factory):
    root = tmp_path_factory.mktemp("teachers")

    def run(stage, *flags, out=None, steps=2):
        assert attempt(traffic_drives, root, stage, *flags, out=out, steps=steps) == 0
        return root / (out or stage) / f"{'policy' if stage == 'temporal' else stage}.safetensors"

    return run


@pytest.fixture(scope="module")
def ego(long_drives, tmp_path_factory):
    root = tmp_path_factory.mktemp("ego")
    assert attempt(long_drives, root, "ego", "--preset", "tiny", "--lr", 0.08, "--batch-size", 64, steps=120) == 0
    return root / "ego/ego.safetensors"


@pytest.fixture(scope="module")
def policy(train, ego):
    extractor = train("extractor", "--preset", "tiny", "--batch-size", 8)
    return train("temporal", "--init", extractor, "--rails", ego, "--rails-grid", "road", "--batch-size", 16)


@pytest.fixture(scope="module")
def teacher(train, ego):
    return train("privileged", "--preset", "tiny", "--rails", ego, "--batch-size", 4)


def test_the_ego_model_fits_logged_poses(ego):
    metrics = read_info(ego).metrics
    assert metrics["aside_2s_m"] < 0.06 and metrics["brake_gain"] == pytest.approx(1, abs=0.1)


def test_action_values_are_distilled_and_the_ego_model_is_recorded(policy):
    info = read_info(policy)
    assert math.isfinite(info.metrics["regret"]) and "--rails-grid road" in info.provenance["runs"][0]["command"]
    assert info.provenance["runs"][0]["data"]["rails"]["stage"] == "ego"


def test_behind_the_teachers_seam_it_steers_a_displaced_car_back(ego, policy, long_drives):
    drives = [open_drive(path) for path in find_drives(long_drives)]
    worker = RolloutWorker(drives, ReprojectiveSimulator, RailsTeacher(load_ego(ego)), load_policy(policy))
    rolled = worker.roll(np.random.default_rng(0), 3)
    far = rolled["alive"] & (np.abs(rolled["offset_m"]) > 1) & np.isfinite(rolled["curvature"])
    assert far.sum() > 5 and np.mean(rolled["curvature"][far] * rolled["offset_m"][far] < 0) > 0.6


def test_a_student_starts_from_its_teacher_and_exports_with_its_state(train, policy, teacher, tmp_path, capsys):
    flags = "--init", policy, "--batch-size", 4, "--lr", 1e-6, "--cache", policy.parent / "features"
    student, baseline = train("student", *flags, "--teacher", teacher), train("student", *flags, out="baseline")
    (info, own), (plain, other), (_, taught) = map(read_checkpoint, (student, baseline, teacher))
    assert torch.allclose(own["agent.gates.weight"], taught["gates.weight"], atol=1e-4)
    assert not torch.allclose(other["agent.gates.weight"], taught["gates.weight"], atol=1e-2)
    assert "distillation" in info.metrics and "distillation" not in plain.metrics

    assert main(["export", str(student), "--out", str(tmp_path / "student.bundle"), "--symmetric"]) == 1
    assert "cannot be made symmetric" in capsys.readouterr().err
    assert main(["export", str(student), "--out", str(tmp_path / "student.bundle")]) == 0
    bundle = load_bundle(tmp_path / "student.bundle")
    assert bundle.manifest.recurrent_state == {"state": "next_state"}
    driver = Driver(bundle)  # not in closed loop, which ends when so untrained a model says that it is blind
    *_, before, last = (driver.step(*step) for step in islice(blank_footage("noise"), 12))
    assert last.valid and not np.array_equal(last.outputs["next_state"], before.outputs["next_state"])


def test_a_student_that_drives_can_keep_its_teachers_behaviour(policy, teacher, long_drives, tmp_path, capsys):
    flags = "--init", policy, "--teacher", teacher, "--batch-size", 4, "--rollout-share", 0.5
    assert attempt(long_drives, tmp_path, "student", *flags, "--keep-behaviour") == 0
    own, taught = read_checkpoint(tmp_path / "student/student.safetensors")[1], read_checkpoint(teacher)[1]
    moved = {name.split(".")[0] for name, value in taught.items() if not torch.equal(own[f"agent.{name}"], value)}
    assert moved == {"encoder", "decoder", "posterior"}
    assert attempt(long_drives, tmp_path, "student", *flags, "--no-keep-behaviour", steps=3) == 1
    assert "go on as it began" in capsys.readouterr().err


def test_the_reward_and_the_inverse_dynamics_model_train(train, policy, dinov2):
    reader = train("inverse-dynamics", "--init", policy, "--cache", policy.parent / "features")
    assert read_info(reader).metrics["ahead_m"] > 0
    metrics = read_info(train("reward", "--preset", "tiny", "--dinov2", dinov2, "--batch-size", 4)).metrics
    assert metrics["clips"] == 10 and -1 <= metrics["rank_correlation"] <= 1


def test_the_wrong_checkpoint_or_drives_are_named(policy, ego, traffic_drives, tmp_path, capsys):
    def refusal(data, *flags):
        assert attempt(data, tmp_path, *flags, out="run") == 1
        assert not (tmp_path / "run").exists()
        return capsys.readouterr().err

    refused = partial(refusal, traffic_drives)
    assert "train ego" in refused("temporal", "--init", policy, "--rails", policy)
    assert "needs an ego model" in refused("temporal", "--init", policy, "--rails-grid", "road")
    assert "train privileged" in refused("student", "--init", policy, "--teacher", ego)
    assert "--init" in refused("student") and "no part of one" in refused("student", "--init", ego)
    assert "needs a --teacher" in refused("student", "--init", policy, "--keep-behaviour")
    assert "with depth" in refused("student", "--init", policy, "--rollout-share", 0.5)
    assert "cannot load DINOv2" in refused("reward", "--dinov2", tmp_path)
    for seed in (0, 1):
        make_drive(tmp_path / "unlogged" / str(seed), seed)
    assert "world log" in refusal(tmp_path / "unlogged", "privileged", "--rails", ego)
