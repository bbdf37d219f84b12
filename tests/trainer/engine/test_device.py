"""The choice of device on a machine that says it has a GPU."""

from pathlib import Path

import pytest
import torch

from selfdrive_e2e.trainer.engine import device
from selfdrive_e2e.trainer.engine.run import RESUME_NAME, Run
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.stages.ego import Config
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, write_checkpoint


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)


def device_for(out: Path, saved_processes, asked_processes, monkeypatch):
    monkeypatch.setattr(device, "usable_device", torch.device)
    if saved_processes:
        provenance = {"runs": [{"settings": {"processes": saved_processes}}]}
        info = CheckpointInfo(stage="ego", preset="tiny", config=TINY, step=1, provenance=provenance)
        write_checkpoint(out / RESUME_NAME, info, {"model:weights": torch.ones(1)})
    return Run("ego", Config(out=out, **({"processes": asked_processes} if asked_processes else {}))).device.type


@pytest.mark.parametrize(
    ("saved", "asked", "expected"),
    [(None, None, "cuda"), (None, 2, "cpu"), (1, None, "cuda"), (2, None, "cpu"), (2, 1, "cuda"), (1, 2, "cpu")],
)
def test_a_run_that_forks_stays_on_the_cpu_also_when_resumed(tmp_path, capsys, monkeypatch, saved, asked, expected):
    assert device_for(tmp_path, saved, asked, monkeypatch) == expected
    assert ("--processes 1" in capsys.readouterr().out) == (expected == "cpu")


def test_torchruns_ranks_get_gpus(monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "test")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert device.default_device(processes=2) == "cuda"
