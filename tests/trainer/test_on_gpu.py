"""Every stage trains, validates and resumes on a real GPU. Run this file there before a long run."""

import math

import pytest
import torch

from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer.storage.checkpoint import read_info

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch sees no GPU")

# Each stage's flags that take the weights of another.
STAGES = {
    "ego": {},
    "planner": {},
    "extractor": {},
    "tokenizer": {},
    "temporal": {"--init": "extractor", "--rails": "ego"},
    "policy": {"--init": "temporal", "--teacher": "planner", "--rails": "ego"},
    "world-model": {"--tokenizer": "tokenizer"},
    "privileged": {"--rails": "ego"},
    "student": {"--init": "temporal", "--teacher": "privileged"},
    "inverse-dynamics": {"--init": "temporal"},
    "reward": {"--tokenizer": "tokenizer"},
}


@pytest.fixture(scope="module")
def train(long_drives, traffic_drives, tmp_path_factory):
    root = tmp_path_factory.mktemp("gpu")

    def weights(stage):
        path = root / stage / f"{'policy' if stage == 'temporal' else stage}.safetensors"
        if not path.exists():
            run(stage, 2)
        return path

    def run(stage, steps, *flags):
        needs = STAGES[stage]
        flags += tuple(word for flag, other in needs.items() for word in (flag, weights(other)))
        flags += () if "--init" in needs else ("--preset", "tiny")
        flags += ("--actors", 1) if stage == "policy" else ()
        flags += ("--data", long_drives, traffic_drives, "--out", root / stage, "--steps", steps, "--batch-size", 4)
        assert main(["train", stage, *map(str, flags)]) == 0
        return read_info(weights(stage))

    return run


@pytest.mark.parametrize("stage", STAGES)
def test_a_run_goes_on_from_the_gpu_to_the_cpu_and_back(train, stage, request, capsys):
    flags = ("--dinov2", request.getfixturevalue("dinov2")) if stage == "reward" else ()
    for steps, device in ((3, "auto"), (4, "cpu"), (6, "cuda")):
        info = train(stage, steps, "--device", device, *flags)
        assert ("peak GPU memory" in capsys.readouterr().out) == (device != "cpu")
    assert [run["to_step"] for run in info.provenance["runs"]][-3:] == [3, 4, 6]
    assert info.metrics and all(map(math.isfinite, info.metrics.values()))
