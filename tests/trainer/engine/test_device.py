"""The choice of device on a machine that says it has a GPU."""

from pathlib import Path

import pytest
import torch

from selfdrive_e2e.trainer.engine.device import default_device
from selfdrive_e2e.trainer.engine.run import RESUME_NAME
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.stages.request import Request
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, write_checkpoint


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)


def request_for(out: Path, saved_processes, asked_processes):
    if saved_processes:
        provenance = {"runs": [{"settings": {"processes": saved_processes}}]}
        info = CheckpointInfo(stage="ego", preset="tiny", config=TINY, step=1, provenance=provenance)
        write_checkpoint(out / RESUME_NAME, info, {})
    return Request(out, data=[], settings={"processes": asked_processes})


@pytest.mark.parametrize(
    ("saved", "asked", "device"),
    [(None, None, "cuda"), (None, 2, "cpu"), (1, None, "cuda"), (2, None, "cpu"), (2, 1, "cuda"), (1, 2, "cpu")],
)
def test_a_run_that_forks_stays_on_the_cpu_and_says_so_also_when_resumed(tmp_path, capsys, saved, asked, device):
    assert default_device(request_for(tmp_path, saved, asked)) == device
    assert ("--processes 1" in capsys.readouterr().out) == (device == "cpu")


@pytest.mark.parametrize(("saved", "asked"), [(2, None), (None, 2)])
def test_torchruns_ranks_get_gpus(tmp_path, monkeypatch, saved, asked):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "test")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert default_device(request_for(tmp_path, saved, asked)) == "cuda"
