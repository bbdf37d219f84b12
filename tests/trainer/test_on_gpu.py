"""Every stage trains, validates and resumes on a real GPU. Run this file there before a long run."""

import math

import pytest
import torch

from selfdrive_e2e.trainer import registry
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from tests.trainer.every_stage import USES, train

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch sees no GPU")


@pytest.fixture(scope="module")
def trained(long_drives, traffic_drives, tmp_path_factory):
    root = tmp_path_factory.mktemp("gpu")

    def run(stage, **settings):
        info = read_info(train(root, stage, data=[long_drives, traffic_drives], **settings))
        assert info.metrics and all(map(math.isfinite, info.metrics.values()))
        return info

    return run


@pytest.mark.parametrize("stage", USES | registry.STAGES)
def test_a_run_goes_on_from_the_gpu_to_the_cpu_and_back(trained, stage, dinov2, capsys):
    for steps, device in ((3, "auto"), (4, "cpu"), (6, "cuda")):
        info = trained(stage, steps=steps, device=device)
        assert ("peak GPU memory" in capsys.readouterr().out) == (device != "cpu")
    assert [run["to_step"] for run in info.provenance["runs"]][-3:] == [3, 4, 6]


@pytest.mark.parametrize("stage", ["temporal", "world-model"])
def test_generators_and_pinned_loaders_feed_the_gpu(trained, stage, tmp_path):
    settings = {"sources": [{"seed": 3, "clip_frames": 20}], "window_frames": 200, "generators": 2, "loaders": 2}
    assert trained(stage, steps=6, out=tmp_path, device="cuda", **settings).step == 6


def test_actors_roll_out_in_a_world_model_on_the_gpu(trained, tmp_path):
    uses = {"simulator": "world-model", "teacher": "world-model"}
    assert trained("policy", uses=uses, steps=3, out=tmp_path, device="cuda", actor_device="cuda").step == 3
