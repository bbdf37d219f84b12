"""Every stage trains, validates and resumes on a simulated device, which fails on a tensor left behind.

The work is done in one other process, which alone has that device.
"""

import copy
import gc
import math
import multiprocessing
import shutil
import site
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, nullcontext
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch

from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer import registry
from selfdrive_e2e.trainer.engine import loop
from selfdrive_e2e.trainer.rollout import actor
from selfdrive_e2e.trainer.stages import policy, tokenizer, world_model
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from selfdrive_e2e.trainer.teachers import plan_model
from tests.trainer import second_device
from tests.trainer.every_stage import USES, train
from tests.trainer.second_device import NAME

# Options that reach more of a stage's code.
OPTIONS = {
    "tokenizer": {"perceptual": 1.0},
    "world-model": {"perceptual": 1.0, "batch_size": 2},
    "policy": {"actor_device": NAME},
}


class LocalActors:
    """One real actor, without Ray between."""

    replaced = 0

    def __init__(self, assignment, *_):
        self._update = None
        server = SimpleNamespace(newer_than=SimpleNamespace(remote=lambda step: self._update))
        self._actor = actor.Actor(copy.deepcopy(assignment), server)
        self.publish(assignment.step, assignment.policy.temporal)

    def assign(self, paths, step):
        self._paths = paths

    def publish(self, step, temporal):
        self._update = step, {name: value.cpu().numpy() for name, value in temporal.state_dict().items()}

    def take(self, *, wait):
        with patch("ray.get", lambda value: value):
            return self._actor.rollouts([0], self._paths) if wait else None

    def steps_in_use(self):
        return []

    def dismiss(self):
        generator, teacher, driver = self._actor._parts
        models = [getattr(generator, "model", driver), getattr(teacher, "model", teacher), driver]
        assert {value.device.type for model in models for value in model.parameters()} == {NAME}


def train_there(folder, *arguments, plan=plan_model.PlanModel.plan, lose_cache=False, **settings):
    """Returns what the checkpoint says, and how many operations ran on the device."""
    gc.freeze()  # as conftest.py does in the workers
    before, learner = second_device.operations(), loop.Learner

    def after_building(stage, run):
        if lose_cache and run.folder == settings["out"]:
            shutil.rmtree(run.config.cache_folder)
        return learner(stage, run)

    with (
        chdir(folder),
        patch.multiple(policy, ActorPool=LocalActors, ray_connection=lambda *_: nullcontext()),
        patch.object(world_model, "HELD_OUT_BATCHES", 1),
        patch.object(tokenizer, "HELD_OUT_PICTURES", 4),
        patch.object(plan_model.PlanModel, "plan", plan),
        patch.object(loop, "Learner", after_building),
    ):
        return read_info(train(*arguments, **settings)), second_device.operations() - before


@pytest.fixture(scope="module")
def there(tmp_path_factory):
    plugin = str(second_device.plugin_folder(tmp_path_factory.mktemp("plugin")))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), site.addsitedir, (plugin,)) as process:
        yield lambda function, *arguments, **settings: process.submit(function, *arguments, **settings).result()


@pytest.fixture(scope="module")
def trained(there, tmp_path_factory, dinov2_stand_in):
    root = tmp_path_factory.mktemp("second")
    for name, seed in (("data", "1"), ("val", "2")):
        flags = ["--preset", "tiny", "--drives", "1", "--clips", "3", "--clip-frames", "40", "--seed", seed]
        assert main(["data", "generate", "--out", str(root / name), *flags, "--workers", "1", "--traffic"]) == 0
    common = {"data": [root / "data"], "val": [root / "val"], "device": NAME}
    return lambda stage, **settings: there(train_there, dinov2_stand_in or root, root, stage, **common | settings)


def assert_sound(info, operations):
    assert operations > 100 and info.metrics and all(map(math.isfinite, info.metrics.values()))


@pytest.mark.parametrize("stage", USES | registry.STAGES)
def test_a_stage_trains_validates_and_resumes(trained, stage):
    for steps in (1, 2):
        context = {"own_context": steps - 1} if stage == "world-model" else {}
        info, operations = trained(stage, steps=steps, ema=0.9, **OPTIONS.get(stage, {}), **context)
        assert_sound(info, operations)
    assert [(run["from_step"], run["to_step"]) for run in info.provenance["runs"]][-1] == (1, 2)


def test_actors_take_a_world_model_to_the_learners_device(trained, tmp_path):
    uses = {"simulator": "world-model", "teacher": "world-model"}
    assert_sound(*trained("policy", uses=uses, steps=1, out=tmp_path))


@pytest.mark.parametrize("stage", ["temporal", "world-model"])
def test_generators_fill_caches_on_the_device_and_forked_loaders_keep_off_it(trained, stage, tmp_path):
    sources = [{"seed": 3, "clip_frames": 20}]
    settings = {"sources": sources, "window_frames": 200, "generators": 1, "loaders": 1, "batch_size": 2}
    assert_sound(*trained(stage, steps=1, out=tmp_path, lose_cache=True, **settings))


def plan_from_cpu_tensors(self, situation):
    outputs = self(**{name: torch.from_numpy(value) for name, value in plan_model.model_inputs(situation).items()})
    return plan_model.mean_plan(outputs).detach().double().cpu().numpy()


def test_a_planted_fault_is_caught(trained, tmp_path):
    with pytest.raises(RuntimeError, match="same device"):
        trained("planner", steps=1, out=tmp_path, plan=plan_from_cpu_tensors)


def refused(expression):
    names = {"here": torch.ones(3), "there": torch.ones(3, device=NAME), "np": np, "torch": torch}
    try:
        eval(expression, names)
    except (RuntimeError, TypeError):
        return True
    return False


def test_the_device_has_cudas_rules(there):
    wrong = ["here + there", "torch.cat([here, there])", "there @ here", "here[there > 0]", "here[0].add_(there[0])"]
    wrong += ["there.numpy()", "np.asarray(there)", "there.gather(0, here.long())", "torch.stack([here[0], there[0]])"]
    right = ["there * here[0]", "there[here > 0]", "here.copy_(there)", "there.cpu().numpy()", "there.tolist()"]
    assert [expression for expression in wrong + right if there(refused, expression)] == wrong
