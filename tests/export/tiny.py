"""Untrained checkpoints, and one export that every test file shares: tracing takes many seconds."""

import pytest
import torch

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.export import bundling
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, write_checkpoint
from tests.made_once import made_once
from tests.trainer.models.examples import disturbed


def trained_on(*sources):
    return {"runs": [{"data": {"train": {"provenance": {"source": list(sources)}}}}]}


def info(provenance, stage="temporal", config=TINY):
    return CheckpointInfo(stage=stage, preset="tiny", config=config, step=7, provenance=provenance, metrics={"a": 0.5})


def random_checkpoint(folder, config=TINY, seed=0):
    torch.manual_seed(seed)
    weights = disturbed(Policy(config)).state_dict()
    weights["temporal.scene_heads.classes.bias"][:8] = -16  # as sure as a trained model that noise shows no road
    write_checkpoint(folder / "policy.safetensors", info(trained_on("generated"), config=config), weights)
    return folder / "policy.safetensors"


def tiny_export(tmp_path_factory):
    """A checkpoint and its FP32 bundle, to be read only."""

    def fill(folder):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(bundling, "PARITY_CLIPS", 6)
            assert main(["export", str(random_checkpoint(folder)), "--out", str(folder / "tiny.onnx")]) == 0

    folder = made_once(tmp_path_factory, "tiny-export", fill)
    return folder / "policy.safetensors", load_bundle(folder / "tiny.onnx")
