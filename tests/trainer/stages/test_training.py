import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.engine.run import claim_folder
from selfdrive_e2e.trainer.stages.extractor import ExtractorStage
from selfdrive_e2e.trainer.stages.temporal import TemporalStage
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor, read_checkpoint, read_info
from tests.processes import output_of
from tests.trainer.drives import make_drive

STRAIGHT_AHEAD_ERROR_PER_KM = 3.8  # what ignoring the pictures of these drives costs


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drives")
    for seed in range(3):
        make_drive(folder / str(seed), seed=seed)
    return folder


def train(stage, data, out, *flags):
    return main(["train", stage, "--data", str(data), "--out", str(out), "--threads", "1", *map(str, flags)])


def train_tiny(data, out, *flags):
    return train("extractor", data, out, "--preset", "tiny", "--batch-size", 8, *flags)


@pytest.fixture(scope="module")
def extractor(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    assert train_tiny(data, out, "--steps", 80, "--lr", 0.01) == 0
    return out / "extractor.safetensors"


def before_each_loss(monkeypatch, stage, action):
    """Call `action(step, batch)` from inside the real loop."""
    losses, steps = stage.losses, iter(range(1000))

    def interfering(self, model, batch):
        action(next(steps), batch)
        return losses(self, model, batch)

    monkeypatch.setattr(stage, "losses", interfering)


def test_the_extractor_learns_to_read_the_road_and_logs_it(extractor):
    assert read_info(extractor).metrics["curvature_per_km"] < STRAIGHT_AHEAD_ERROR_PER_KM / 3
    losses = EventAccumulator(str(extractor.parent / "tensorboard")).Reload().Scalars("train/total")
    assert [event.step for event in losses] == [20, 40, 60, 80]
    assert losses[-1].value < losses[0].value


def test_the_temporal_stage_learns_to_steer_and_leaves_the_extractor_alone(data, extractor, tmp_path):
    assert train("temporal", data, tmp_path, "--init", extractor, "--steps", 40, "--batch-size", 8, "--lr", 0.01) == 0
    info, policy = read_info(tmp_path / "policy.safetensors"), load_policy(tmp_path / "policy.safetensors")
    assert info.metrics["curvature_per_km"] < STRAIGHT_AHEAD_ERROR_PER_KM / 3
    assert info.metrics["trajectory_mae_m"] > 0
    assert info.provenance["init"]["provenance"] == read_info(extractor).provenance
    torch.testing.assert_close(policy.extractor.state_dict(), load_extractor(extractor).state_dict(), rtol=0, atol=0)


# In a process of its own: a test worker's threads and signal handlers are not this test's to rely on.
STOPPED_AT_STEP_2 = """
import signal, sys, pytest
from tests.trainer.stages.test_training import {stage}, before_each_loss, train
before_each_loss(pytest.MonkeyPatch(), {stage}, lambda step, _: step == 2 and signal.raise_signal({stop}))
sys.exit(train(*sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("name", "stage", "stop"),
    [("extractor", ExtractorStage, signal.SIGTERM), ("temporal", TemporalStage, signal.SIGINT)],
)
def test_a_run_stopped_by_a_signal_resumes_bit_for_bit(data, extractor, tmp_path, name, stage, stop):
    flags = ("--init", extractor, "--steps", 7, "--batch-size", 8, "--seed", 3, "--ema", 0.9)
    assert train(name, data, tmp_path / "whole", *flags) == 0
    script = STOPPED_AT_STEP_2.format(stage=stage.__name__, stop=int(stop))
    command = [sys.executable, "-c", script, name, data, tmp_path / "broken", *flags]
    assert subprocess.run(list(map(str, command)), cwd=Path(__file__).parents[3], timeout=300).returncode == 128 + stop
    assert train(name, data, tmp_path / "broken") == 0  # the settings come from the run

    (_, whole), (info, resumed) = (
        read_checkpoint(tmp_path / run / "resume.safetensors") for run in ("whole", "broken")
    )
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert [(run["from_step"], run["to_step"]) for run in info.provenance["runs"]] == [(0, 3), (3, 7)]


def test_a_run_can_be_lengthened_with_more_data_and_says_so(data, tmp_path):
    assert train_tiny(data, tmp_path / "run", "--steps", 2) == 0
    make_drive(tmp_path / "more" / "0", seed=50)
    assert train_tiny(data, tmp_path / "run", "--steps", 4, "--data", tmp_path / "more") == 0
    path = tmp_path / "run" / "extractor.safetensors"
    runs = read_info(path).provenance["runs"]
    assert [sum(run["data"][side]["drives"] for side in ("train", "held_out")) for run in runs] == [3, 4]
    assert f"--data {data.name} more" in runs[1]["command"]
    assert str(tmp_path.parent).encode() not in path.read_bytes()


def test_a_batch_that_is_not_finite_leaves_no_trace(data, extractor, tmp_path, monkeypatch, capsys):
    def spoil(batch):
        batch["narrow"] = batch["narrow"] * np.nan

    with monkeypatch.context() as patch:
        before_each_loss(patch, ExtractorStage, lambda step, batch: step == 1 and spoil(batch))
        assert train_tiny(data, tmp_path / "once", "--steps", 3) == 0
    tensors = read_checkpoint(tmp_path / "once" / "resume.safetensors")[1]
    assert all(tensor.isfinite().all() for tensor in tensors.values())
    assert {int(tensor) for name, tensor in tensors.items() if name.endswith(("/step", "batches_tracked"))} == {2}

    before_each_loss(monkeypatch, ExtractorStage, lambda _, batch: spoil(batch))
    assert train_tiny(data, tmp_path / "always", "--steps", 3) == 1
    assert "not finite" in capsys.readouterr().err


def test_a_full_gpu_is_named_with_its_remedy(data, tmp_path, monkeypatch, capsys):
    def allocate(*_):
        raise torch.OutOfMemoryError

    before_each_loss(monkeypatch, ExtractorStage, allocate)
    assert train_tiny(data, tmp_path, "--steps", 1) == 1
    assert "out of memory: lower --batch-size" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stage", "flags", "cause"),
    [
        ("extractor", ("--lr", "nan"), "--lr"),
        ("extractor", ("--batch-size", 1), "--batch-size"),
        ("extractor", ("--device", "abacus"), "--device"),
        ("extractor", ("--preset", "huge"), "unknown preset"),
        ("extractor", ("--val", "nowhere"), "nowhere is not a folder"),
        ("temporal", (), "--init"),
    ],
)
def test_bad_flags_are_named(data, tmp_path, capsys, stage, flags, cause):
    assert train(stage, data, tmp_path, *flags) == 1
    assert cause in capsys.readouterr().err


def test_existing_work_is_never_overwritten(data, extractor, tmp_path, capsys):
    def refused(cause, *arguments):
        return train(*arguments) == 1 and cause in capsys.readouterr().err

    before = extractor.read_bytes()
    assert refused("of the extractor stage", "temporal", data, extractor.parent, "--init", extractor)
    assert refused("already at step 80", "extractor", data, extractor.parent, "--steps", 5)
    assert refused("tiny preset", "extractor", data, extractor.parent, "--preset", "small")
    with claim_folder(extractor.parent):
        assert refused("another training", "extractor", data, extractor.parent)
    shutil.copy(extractor, tmp_path)
    assert refused("cannot be resumed", "extractor", data, tmp_path)
    assert extractor.read_bytes() == (tmp_path / extractor.name).read_bytes() == before


def test_a_changed_extractor_never_meets_old_features(data, extractor, tmp_path, capsys):
    assert train_tiny(data, tmp_path, "--init", extractor, "--steps", 1) == 0
    flags = ("--steps", 1, "--batch-size", 2, "--cache", tmp_path / "cache", "--max-drives", 1)
    assert train("temporal", data, tmp_path / "a", "--init", extractor, *flags) == 0
    assert train("temporal", data, tmp_path / "a", "--init", tmp_path / extractor.name, *flags) == 1
    assert "another extractor" in capsys.readouterr().err
    assert train("temporal", data, tmp_path / "b", "--init", tmp_path / extractor.name, *flags) == 0
    assert len(list((tmp_path / "cache").iterdir())) == 2


def test_two_processes_learn_from_two_batches_repeatably(data, tmp_path):
    def weights(name, *flags):
        command = "-m", "selfdrive_e2e", "train", "extractor", "--data", data, "--out", tmp_path / name
        output_of(*command, "--preset", "tiny", "--batch-size", "4", "--steps", "6", *flags)
        return load_extractor(tmp_path / name / "extractor.safetensors").project.weight

    alone, together = weights("one", "--threads", "1"), weights("two", "--processes", "2")
    assert not torch.equal(alone, together)
    assert torch.equal(together, weights("again", "--processes", "2"))


def test_real_frames_are_distilled_and_moved_and_the_last_steps_round(tmp_path, data, dinov2, monkeypatch):
    make_drive(tmp_path / "real", seed=9, provenance={"real": True})
    batches = []
    before_each_loss(monkeypatch, ExtractorStage, lambda _, batch: batches.append(batch))
    flags = "--consistency", "--loss-weights", "dinov2=1", "--dinov2", dinov2, "--int8-share", 0.25, "--val", data
    assert train_tiny(tmp_path / "real", tmp_path / "run", "--steps", 40, *flags) == 0
    assert [bool(batch["rounded"]) for batch in batches[:40]] == [False] * 30 + [True] * 10
    assert all((batch["twin"] >= 0).any() for batch in batches[:40])
    first, last = EventAccumulator(str(tmp_path / "run" / "tensorboard")).Reload().Scalars("train/loss/dinov2")
    assert last.value < 0.8 * first.value
    assert load_extractor(tmp_path / "run" / "extractor.safetensors").details
