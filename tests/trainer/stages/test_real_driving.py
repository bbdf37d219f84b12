"""A checkpoint counts the real driving that supervised its action, and nothing else. These are real training runs."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import DEPTH, LABEL_SHAPES, open_drive
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.trainer.data import real_driving
from selfdrive_e2e.trainer.data.real_driving import Taught, merged, taught_by, total_s
from selfdrive_e2e.trainer.data.selection import select_drives
from selfdrive_e2e.trainer.engine.feed import Feed
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.supervision import FRAME_NUMBER
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.rollout.worker import RolloutWorker
from selfdrive_e2e.trainer.stages import policy as on_policy
from selfdrive_e2e.trainer.stages.temporal import TemporalStage
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from selfdrive_e2e.trainer.teachers.plan_model import PlanModel
from tests.trainer.drives import make_drive
from tests.trainer.engine.test_ranks import launch
from tests.trainer.stages.test_training import before_each_loss

FRAMES = 46
WHOLE_S = 9.0  # all but the first frame, which has none before it
ENOUGH = ("--steps", 6, "--batch-size", 256)  # to draw every frame many times
BRIEF = ("--steps", 2, "--batch-size", 2)


def real_drive(path, number=0, route=None, frames=FRAMES, **changes):
    speeds = {"speed_mps": 10 + number + np.arange(frames) / 64}
    provenance = {"real": True, "route": route or f"route {number}"}
    return make_drive(path, number, 1, frames, provenance=provenance, **speeds | changes)


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Simulated drives, and an extractor that has also seen a real one."""
    root = tmp_path_factory.mktemp("start")
    make_drive(root / "simulated", 100)
    make_drive(root / "val", 101)
    real_drive(root / "real", 50)
    flags = ["--data", root / "real", "--val", root / "val", "--out", root, "--preset", "tiny", "--threads", 1]
    assert main(["train", "extractor", *map(str, [*flags, "--steps", 4, "--batch-size", 16])]) == 0
    return root


@pytest.fixture
def flags_for(start, tmp_path):
    def flags(data, out, init=start / "extractor.safetensors"):
        common = ["--val", start / "val", "--cache", tmp_path / "cache", "--init", init, "--threads", 1]
        return ["temporal", "--data", *data, "--out", tmp_path / out, *common]

    return flags


@pytest.fixture
def trained_s(flags_for, tmp_path):
    def train(data, *flags, out="run", **start):
        assert main(["train", *map(str, [*flags_for(data, out, **start), *flags])]) == 0
        return total_s(read_info(tmp_path / out / "policy.safetensors").real_driving)

    return train


def test_only_labelled_real_frames_of_a_moving_car_that_are_not_held_out_count(start, trained_s, tmp_path):
    drives, frame = tmp_path / "drives", np.arange(FRAMES)
    real_drive(drives / "unlabelled", 1, **dict.fromkeys(LABEL_SHAPES))
    real_drive(drives / "parked", 2, speed_mps=np.zeros(FRAMES))
    real_drive(drives / "misaligned", 3, misalignment_rad=np.full((FRAMES, 3), 0.1))
    real_drive(drives / "of a held-out route", 4, "held out")
    real_drive(tmp_path / "held-out", 5, "held out")
    make_drive(drives / "only says so", 6, provenance={"real": "yes"})
    data, flags = [drives, start / "simulated"], [*ENOUGH, "--val", tmp_path / "held-out"]
    assert trained_s(data, *flags) == 0

    real_drive(drives / "stops", 7, speed_mps=np.where(frame <= 10, 15.0, 0.0))
    real_drive(drives / "loses its labels", 8, future_curvature=np.where(frame <= 20, 0, np.nan)[:, None] * np.ones(21))
    assert trained_s(data, *flags, out="more") == 2.0 + 4.0


def test_a_recording_counts_once_however_often_it_is_imported_or_repeated(start, trained_s, tmp_path):
    real_drive(tmp_path / "drives/first/trip/0000")
    real_drive(tmp_path / "drives/first/renamed/0000", route="another name")
    real_drive(tmp_path / "drives/with a corrected table/trip/0000", speed_mps=np.full(FRAMES, 11.5))
    assert trained_s([tmp_path / "drives", start / "simulated"], *ENOUGH, "--imported-share", 0.9) == WHOLE_S


def test_later_runs_add_only_what_is_new_and_an_ancestor_used_twice_counts_once(trained_s, start, tmp_path):
    first, second = (real_drive(tmp_path / str(number), number).path for number in range(2))
    assert trained_s([first], *ENOUGH, out="parent") == WHOLE_S
    parent = tmp_path / "parent/policy.safetensors"
    assert trained_s([first, second], *ENOUGH, "--extractor", parent, out="child", init=parent) == 2 * WHOLE_S
    assert trained_s([start / "simulated"], *BRIEF, out="child of simulation", init=parent) == WHOLE_S
    assert "real_driving" not in json.dumps(read_info(tmp_path / "child/policy.safetensors").provenance)

    flags = ["--data", first, "--val", start / "val", "--init", parent, "--out", tmp_path / "eyes", *BRIEF]
    assert main(["train", "extractor", *map(str, flags)]) == 0
    assert trained_s([start / "simulated"], *BRIEF, out="new head", init=tmp_path / "eyes/extractor.safetensors") == 0


def test_a_short_run_counts_just_the_frames_that_reached_the_steering_loss(trained_s, tmp_path, monkeypatch):
    """The reference is the gradient: each frame has a label of its own, which counts if the loss depends on it."""
    long = real_drive(tmp_path / "long", frames=400, future_curvature=np.arange(400)[:, None] * np.ones(21) / 1e5).path
    losses, reached = TemporalStage.losses, set()

    def watched(stage, model, batch):
        labels = batch["curvature"].clone().requires_grad_()
        found = losses(stage, model, {**batch, "curvature": labels})
        (gradient,) = torch.autograd.grad(found["total"], labels, retain_graph=True)
        pictured = batch["road_prob"] > 0  # a blank picture is labelled as no road
        reached.update((labels[(gradient.nan_to_num() != 0) & pictured].abs() * 1e5).round().tolist())
        return found

    monkeypatch.setattr(TemporalStage, "losses", watched)
    for steps in (2, 12):  # the second run resumes the first
        assert trained_s([long], "--steps", steps, "--batch-size", 4) == pytest.approx(0.2 * len(reached))
    assert 50 < len(reached) < 200


def test_a_step_that_was_skipped_counts_for_nothing(trained_s, tmp_path, monkeypatch):
    before_each_loss(monkeypatch, TemporalStage, lambda step, batch: step and batch["features"].fill_(np.inf))
    long = real_drive(tmp_path / "long", frames=400).path
    assert 0 < trained_s([long], "--steps", 20, "--batch-size", 2) <= 2 * 4 * 0.2


def test_forked_processes_and_ranks_count_what_all_of_them_drew(flags_for, trained_s, tmp_path):
    long = real_drive(tmp_path / "long", frames=400).path
    alone_s = trained_s([long], "--steps", 4, "--batch-size", 4)
    assert trained_s([long], "--steps", 2, "--batch-size", 4, "--processes", 2, out="forked") == alone_s > 0
    launch(True, *flags_for([long], "ranks"), "--steps", 2, "--batch-size", 4)
    assert total_s(read_info(tmp_path / "ranks/policy.safetensors").real_driving) == alone_s


class OneActor:
    """The real rollouts, without Ray between."""

    def __init__(self, policy):
        self._policy = policy

    def assign(self, paths, step):
        drives = [open_drive(path) for path in reversed(paths)]
        self._worker = RolloutWorker(drives, ReprojectiveSimulator, PlanModel(TINY).eval(), self._policy)

    def take(self, *, wait):
        rollouts = self._worker.roll(np.random.default_rng(0), 4) if wait else None
        return rollouts and rollouts | {"policy_step": np.zeros(rollouts["alive"].shape, np.float32)}


@pytest.fixture(scope="module")
def rendered(tmp_path_factory):
    """Drives with depth, which say that they are real."""
    out = tmp_path_factory.mktemp("rendered")
    flags = ["--preset", "tiny", "--drives", "3", "--clips", "3", "--clip-frames", "40", "--workers", "1"]
    assert main(["data", "generate", "--out", str(out), *flags]) == 0
    for about in out.glob("*/drive.json"):
        about.write_text(json.dumps(json.loads(about.read_text()) | {"provenance": {"real": True}}))
    return select_drives([out], [])


@pytest.mark.parametrize("reprojected", [True, False])
def test_rollouts_count_as_the_real_frames_that_they_reproject(rendered, tmp_path, reprojected):
    config = on_policy.Config(out=tmp_path, batch_size=40, teacher="none", simulator=None if reprojected else "none")
    run, real = Run("policy", config), list(rendered.train.values())
    policy, run.feed = Policy(TINY), Feed(config, rendered, (TINY.narrow, TINY.wide), 0)
    batch = on_policy.OnPolicyStage(policy, rendered, run, OneActor(policy), DEPTH).batch(0)
    simulated = np.isfinite(batch["offset_m"])
    numbers = batch[FRAME_NUMBER][simulated]
    assert len(numbers) and ((numbers >= 0) == reprojected).all()
    if reprojected:  # a rollout keeps the recorded pace
        recorded_mps = np.concatenate([drive.arrays["speed_mps"] for drive in real])
        np.testing.assert_allclose(batch["speed_mps"][simulated], recorded_mps[numbers], rtol=0.05, atol=0.1)


@pytest.mark.parametrize("rate_hz", [5.0, 10.0, 20.0])
def test_a_higher_frame_rate_gives_no_more_seconds(tmp_path, rate_hz):
    drive = make_drive(tmp_path / "drive", clips=1, clip_frames=round(10 * rate_hz) + 1, rate_hz=rate_hz)
    assert total_s([taught_by(drive, np.arange(round(0.2 * rate_hz), len(drive)))]) == 10.0


def test_drives_at_one_speed_are_told_apart_by_their_turns_whatever_the_cameras_aim(tmp_path):
    def record(name, yaw_rate_rps, pitch_rad):
        poses = np.tile(np.eye(4), (FRAMES, 1, 1))
        for frame, pose in enumerate(poses):
            pose[:3, :3] = rotation_from_euler((0, pitch_rad, 0.2 * frame * yaw_rate_rps))
        drive = real_drive(tmp_path / name, route=name, speed_mps=np.full(FRAMES, 25.0), world_from_camera=poses)
        return taught_by(drive, np.arange(1, FRAMES))

    first = record("first", 0.02, 0.0)
    assert total_s([first, record("aimed lower", 0.02, 0.05)]) == WHOLE_S
    assert total_s([first, record("another road", 0.03, 0.0)]) == 2 * WHOLE_S


records = st.builds(
    Taught,
    ids=st.lists(st.sampled_from("abcdefgh"), min_size=1, max_size=2).map(tuple),
    steps=st.integers(0, 255).map("{:x}".format),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(records, max_size=8), st.randoms(use_true_random=False))
def test_merging_ignores_order_repeats_and_earlier_merges(some, random):
    shuffled = random.sample(some * 2, 2 * len(some))
    assert merged(some) == merged([*merged(shuffled[:3]), *shuffled[3:]])
    ids = [name for record in merged(some) for name in record.ids]
    assert len(ids) == len(set(ids))


def test_a_record_that_is_full_keeps_the_longest_drives(monkeypatch):
    monkeypatch.setattr(real_driving, "MAX_DRIVES", 2)
    assert total_s(Taught(ids=(steps,), steps=steps) for steps in ("1", "ff", "f")) == 2.4
