"""A stage's flags, architecture and record all come from its one configuration."""

import shlex
import sys

import pytest
import torch

from selfdrive_e2e import trainer
from selfdrive_e2e.cli import _parser, main
from selfdrive_e2e.cli.config_flags import config_from
from selfdrive_e2e.trainer import registry
from selfdrive_e2e.trainer.checkpoint import load_extractor
from selfdrive_e2e.trainer.engine.run import saved_settings
from selfdrive_e2e.trainer.models.backbone import Attention, BasicBlock
from selfdrive_e2e.trainer.storage.checkpoint import checkpoint_hash, read_checkpoint, read_info, write_checkpoint

NEW_STAGE = """
import numpy as np
from pydantic import Field
from torch import nn

from selfdrive_e2e.trainer.engine.config import BatchSize, LearningRate, StageConfig, Steps
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.stage import Stage


class Config(StageConfig):
    steps: Steps = 60
    batch_size: BatchSize = 2
    lr: LearningRate = 0.1
    target: float = Field(0.0, description="what the bias learns")


def build(run):
    run.start(stored_drives(run.config))
    return Bias(run.config.target)


class Bias(Stage):
    def __init__(self, target):
        self.model, self._batch = nn.Linear(1, 1), {"target": np.float32([target])}

    def batch(self, step):
        return self._batch

    def held_out_batches(self):
        return [self._batch]

    def losses(self, model, batch):
        return {"total": (model.bias - batch["target"]).square().sum()}
"""


@pytest.fixture(scope="module")
def train(traffic_drives, tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")

    def run(stage, name, *flags, status=0):
        common = ["--data", traffic_drives, "--out", root / name, "--steps", 2, "--batch-size", 4, "--threads", 1]
        common += ["--cache", root / "cache"] if stage == "temporal" else ["--preset", "tiny"]
        assert main(["train", stage, *map(str, [*common, *flags])]) == status
        return root / name / f"{'policy' if stage == 'temporal' else stage}.safetensors"

    return run


@pytest.fixture(scope="module")
def parents(train):
    return train("extractor", "extractor"), train("ego", "ego")


def test_a_new_stage_is_one_file_and_one_line(traffic_drives, tmp_path, monkeypatch, capsys):
    (tmp_path / "bias.py").write_text(NEW_STAGE)
    monkeypatch.setattr(trainer, "__path__", [*trainer.__path__, str(tmp_path)])
    monkeypatch.setitem(registry.STAGES, "bias", registry.Entry("bias", "learn a number"))
    monkeypatch.delitem(sys.modules, "selfdrive_e2e.trainer.bias", raising=False)
    with pytest.raises(SystemExit):
        main(["train", "bias", "--help"])
    assert "what the bias learns (default: 0)" in capsys.readouterr().out

    assert main(["train", "bias", "--data", str(traffic_drives), "--out", str(tmp_path / "a"), "--target", "2"]) == 0
    (tmp_path / "bias.toml").write_text(f"[nodes.bias]\ndata = '{traffic_drives}'\ntarget = -1")
    assert main(["train", "all", "--recipe", str(tmp_path / "bias.toml"), "--out", str(tmp_path)]) == 0
    for folder, target in (("a", 2), ("bias", -1)):
        info, tensors = read_checkpoint(tmp_path / folder / "bias.safetensors")
        assert float(tensors["bias"]) == pytest.approx(target, abs=0.2)
        assert saved_settings(info)["target"] == target


@pytest.mark.parametrize("stage", registry.STAGES)
def test_the_recorded_flags_give_back_the_configuration(stage):
    kind = registry.config_type(stage)
    given = {name: "word" for name, field in kind.model_fields.items() if field.is_required()}
    given |= {"loss_weights": dict.fromkeys(kind.LOSS_WEIGHTS, 0.5)} if kind.LOSS_WEIGHTS else {}
    config = kind(**given, data=["a", "b"], sources=[{"seed": 1, "encounter": "light", "depth": True}, {"folder": "c"}])
    words = shlex.split(shlex.join(["train", stage, *config.flags()]))
    assert config_from(_parser("train", words).parse_args(words), kind).model_dump() == config.model_dump()


@pytest.mark.parametrize(
    ("flags", "has_head"),
    [(["--ego"], False), (["--rails"], True), (["--no-longitudinal-head", "--rails"], False)],
)
def test_only_the_shorthand_adds_a_head(train, parents, flags, has_head):
    extractor, ego = parents
    info = read_info(train("temporal", "".join(flags), "--init", extractor, *flags, ego))
    assert bool(info.config.pacing_width) == has_head and "regret" in info.metrics
    assert info.parents == {"init": checkpoint_hash(extractor), "ego": checkpoint_hash(ego)}


def test_a_run_keeps_its_architecture(train, parents, capsys):
    extractor, ego = parents
    train("temporal", "fixed", "--init", extractor)
    train("temporal", "fixed", "--longitudinal-head", status=1)
    assert "fixed once a run has begun" in capsys.readouterr().err
    assert not read_info(train("temporal", "fixed", "--rails", ego, "--steps", 3)).config.pacing_width


def test_a_run_of_the_first_release_resumes_with_its_own_flags(train, parents):
    extractor, ego = parents
    resume = train("temporal", "old", "--init", extractor, "--rails", ego).with_name("resume.safetensors")
    info, tensors = read_checkpoint(resume)
    run = info.provenance["runs"][0]
    run["settings"] = {"steps": 2, "batch_size": 4, "lr": 0.004, "seed": 0, "ema": 0.0, "processes": 1}
    run["data"]["recipe"] = {"rails_grid": "paper"}
    write_checkpoint(resume, info, tensors)
    train("temporal", "old", "--steps", 3, status=1)  # it began with a grid, and so needs its ego model
    settings = saved_settings(read_info(train("temporal", "old", "--rails", ego, "--steps", 3)))
    assert (settings["lr"], settings["rails_grid"], settings["frame_reuse"]) == (0.004, "paper", 8)


def test_a_term_of_weight_zero_teaches_nothing(train, capsys):
    def surface_head(name, *flags):
        return load_extractor(train("extractor", name, *flags)).surface_head.state_dict()

    idle = surface_head("idle", "--loss-weights", "surface=0")
    biases = [name for name in idle if name.endswith("bias")]
    longer, taught = surface_head("longer", "--loss-weights", "surface=0", "--steps", 4), surface_head("taught")
    assert all(torch.equal(idle[name], longer[name]) for name in biases)
    assert not all(torch.equal(idle[name], taught[name]) for name in biases)
    train("extractor", "slip", "--loss-weights", "surfase=0", status=1)
    assert "no term 'surfase'" in capsys.readouterr().err


def test_the_backbone_is_of_the_kind_that_was_asked_for(train, parents, capsys):
    resnet = train("extractor", "resnet", "--backbone", "resnet")
    kinds = [{type(module) for module in load_extractor(path).modules()} for path in (resnet, parents[0])]
    assert [(BasicBlock in found, Attention in found) for found in kinds] == [(True, False), (False, True)]
    train("extractor", "mixed", "--backbone", "resnet", "--init", parents[0], status=1)
    assert "has another" in capsys.readouterr().err
