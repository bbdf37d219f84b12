"""Real runs on generated sources, with real worker processes."""

import math
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
import torch

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import LABEL_SHAPES, find_drives
from selfdrive_e2e.export.provenance import describe
from selfdrive_e2e.trainer.stages.extractor import ExtractorStage
from selfdrive_e2e.trainer.stages.temporal import TemporalStage
from selfdrive_e2e.trainer.storage.checkpoint import read_checkpoint, read_info
from tests.processes import output_of
from tests.trainer.drives import make_drive
from tests.trainer.stages.test_training import before_each_loss

SOURCES = ["--sources", "{seed=1, clip_frames=3}", "{seed=2, clip_frames=3, traffic=true}"]
A_TURN_IN_TWO_STEPS = ["--window-frames", 24, "--frame-reuse", 0.5, "--batch-size", 6]


@pytest.fixture(scope="module")
def held_out(tmp_path_factory):
    return make_drive(tmp_path_factory.mktemp("held-out") / "0", provenance={"source": "generated", "seed": 9}).path


def words(stage, held_out, out, *flags):
    common = ["--val", held_out, "--out", out, "--threads", 1, "--generators", 1, *A_TURN_IN_TWO_STEPS]
    return ["train", stage, *map(str, [*common, *(("--preset", "tiny") if stage == "extractor" else ()), *flags])]


@pytest.fixture(scope="module")
def extractor(held_out, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert main(words("extractor", held_out, out, *SOURCES, "--steps", 8)) == 0
    return out / "extractor.safetensors"


def test_the_disk_holds_a_window_however_many_drives_pass_through(extractor, held_out, tmp_path, monkeypatch):
    seen, most_drives, most_features = set(), [], []

    def count(*_):
        seen.update(drives := find_drives(tmp_path / "stream"))
        most_drives.append(len(drives))
        most_features.append(len(list(tmp_path.glob("features/*/*augmented*"))))

    before_each_loss(monkeypatch, TemporalStage, count)
    assert main(words("temporal", held_out, tmp_path, *SOURCES, "--steps", 30, "--init", extractor)) == 0
    assert len(seen) == 30 and max(most_drives) <= 10 and max(most_features) <= 10
    assert not (tmp_path / "stream").exists() and not list(tmp_path.glob("features/*/*augmented*"))
    assert describe(read_info(tmp_path / "policy.safetensors"), "")["trained_on"] == "simulation only"


REMEMBERING = [*SOURCES, "--steps", 24, "--remembered-windows", 3]


@pytest.fixture(scope="module")
def remembering(extractor, held_out, tmp_path_factory):
    """Its weights, and each step's camera heights, which tell scenes apart, drives on disk, and those with pictures."""
    out, steps = tmp_path_factory.mktemp("remembering"), []

    def note(_, batch):
        drives = find_drives(out / "stream")
        steps.append((batch["camera_height_m"], len(drives), sum((one / "narrow.npy").exists() for one in drives)))

    with pytest.MonkeyPatch.context() as patch:
        before_each_loss(patch, TemporalStage, note)
        assert main(words("temporal", held_out, out, *REMEMBERING, "--init", extractor)) == 0
    assert not (out / "stream").exists() and not list(out.glob("features/*/*augmented*"))
    return out / "policy.safetensors", steps[:24]


def test_remembered_windows_are_learned_from_without_their_pictures_and_then_forgotten(remembering):
    heights, drives, with_pictures = zip(*remembering[1], strict=True)
    assert 8 <= max(drives) <= 16 and max(with_pictures) <= 10
    steps_of_scene = {}
    for step, batch in enumerate(heights):
        for height in batch[batch.isfinite()].tolist():
            steps_of_scene.setdefault(height, []).append(step)
    lives = [steps[-1] - steps[0] for steps in steps_of_scene.values()]
    assert 4 <= max(lives) < 2 * (1 + 3 + 1)  # two steps a turn


@pytest.mark.parametrize("lost", ["stream/*[05]", "features/*/[0-7]*augmented*"])
def test_a_resumed_run_remembers_the_same(remembering, extractor, held_out, tmp_path, monkeypatch, lost):
    command = words("temporal", held_out, tmp_path, *REMEMBERING, "--init", extractor)
    with monkeypatch.context() as patch:
        patch.setattr("selfdrive_e2e.trainer.engine.loop.SAVE_EVERY_S", 0)
        before_each_loss(patch, TemporalStage, lambda step, _: 1 / (step - 13))
        with pytest.raises(ZeroDivisionError):
            main(command)
    for path in tmp_path.glob(lost):
        shutil.rmtree(path) if path.is_dir() else path.write_bytes(path.read_bytes()[:-9])
    assert main(command) == 0
    resumed, whole = (read_checkpoint(path)[1] for path in (tmp_path / "policy.safetensors", remembering[0]))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_stopping_a_damaged_drive_and_more_workers_change_no_bit(extractor, held_out, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("selfdrive_e2e.trainer.engine.loop.SAVE_EVERY_S", 0)
        before_each_loss(patch, ExtractorStage, lambda step, _: 1 / (step - 5))
        with pytest.raises(ZeroDivisionError):
            main(words("extractor", held_out, tmp_path, *SOURCES, "--steps", 8))
    assert read_info(tmp_path / extractor.name).step == 5
    for pictures in tmp_path.glob("stream/*/narrow.npy"):
        pictures.write_bytes(pictures.read_bytes()[:200].ljust(pictures.stat().st_size, b"\0"))
    # In a process of its own: loaders are forked, and leave a handler of SIGCHLD behind for good.
    again = words("extractor", held_out, tmp_path, *SOURCES, "--generators", 2, "--loaders", 2)
    output_of("-m", "selfdrive_e2e", *again)
    resumed, whole = (read_checkpoint(path)[1] for path in (tmp_path / extractor.name, extractor))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_a_loss_runs_only_on_the_source_that_has_its_labels(held_out, tmp_path, monkeypatch):
    make_drive(tmp_path / "video" / "0", 3, clips=1, **dict.fromkeys([*LABEL_SHAPES, "surface"]))
    labelled = []
    before_each_loss(monkeypatch, ExtractorStage, lambda _, batch: labelled.append(batch["road_prob"].isfinite()))
    flags = ["--sources", "{seed=1, clip_frames=12}", f"{{folder='{tmp_path / 'video'}', weight=3}}"]
    flags += ["--window-frames", 192, "--frame-reuse", 100, "--batch-size", 44, "--steps", 4]
    assert main(words("extractor", held_out, tmp_path / "run", *flags)) == 0
    assert torch.cat(labelled[:4]).float().mean() == pytest.approx(0.25, abs=0.06)
    info = read_info(tmp_path / "run/extractor.safetensors")
    assert math.isfinite(info.metrics["total"]) and describe(info, "")["trained_on"] == "generated, unknown"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--sources", "{seed=9}"], "no held-out drive has"),
        (["--sources", "{seed=1}", "{seed=1, traffic=true}"], "a seed of its own"),
        (["--sources", "{seed=1, wieght=2}"], "wieght: there is no such setting"),
        (["--sources", "{seed=1, traffic=true, lane_changes=true}"], "cannot go with"),
        ([], "--data"),
    ],
)
def test_bad_sources_are_named(held_out, tmp_path, capsys, flags, cause):
    assert main(words("extractor", held_out, tmp_path / "run", *flags)) == 1
    assert cause in capsys.readouterr().err and not (tmp_path / "run").exists()


@contextmanager
def training(held_out, out, *flags, until):
    """A learner in a process group of its own, once it has said `until`."""
    command = [sys.executable, "-m", "selfdrive_e2e", *words("extractor", held_out, out, *SOURCES, *flags)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen(command, start_new_session=True, **pipes) as learner:
        try:
            assert any(until in line for line in learner.stdout)
            yield learner
        finally:
            if learner.poll() is None:
                os.killpg(learner.pid, signal.SIGKILL)


def generator_of(learner):
    return next(child for child in learner.children() if "spawn_main" in " ".join(child.cmdline()))


def have_ended(processes):
    return all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(processes, timeout=3)[1])


@pytest.mark.parametrize("victim", ["a generator", "all, as by Ctrl-C"])
def test_a_signal_ends_the_run_with_one_line_and_leaves_no_process(held_out, tmp_path, victim):
    with training(held_out, tmp_path, "--loaders", 1, until="step 1/") as learner:
        family = learner.children()
        if victim == "a generator":
            generator_of(learner).kill()
        else:
            os.killpg(learner.pid, signal.SIGINT)
        said, complaint = learner.communicate(timeout=120)
    if victim == "a generator":
        assert learner.returncode == 1 and complaint.count("\n") == 1 and "generator process was killed" in complaint
    else:
        assert (learner.returncode, complaint) == (130, "") and "stopped and saved" in said
    assert have_ended(family)


def test_ctrl_c_does_not_wait_for_a_window_that_takes_an_hour(held_out, tmp_path):
    with training(held_out, tmp_path, "--window-frames", 500_000, until="first window of drives 1/") as learner:
        family = learner.children()
        os.killpg(learner.pid, signal.SIGINT)
        complaint = learner.communicate(timeout=60)[1]
    assert (learner.returncode, complaint) == (130, "selfdrive-e2e: interrupted\n")
    assert have_ended(family)


def test_ctrl_c_saves_a_run_that_is_waiting_for_its_generator(held_out, tmp_path):
    with training(held_out, tmp_path, until="step 1/") as learner:
        generator_of(learner).suspend()
        assert any(learner.cpu_percent(0.5) < 5 for _ in range(120))
        learner.send_signal(signal.SIGINT)
        said, complaint = learner.communicate(timeout=60)
    assert (learner.returncode, complaint) == (130, "")
    assert f"stopped and saved at step {read_info(tmp_path / 'extractor.safetensors').step};" in said
