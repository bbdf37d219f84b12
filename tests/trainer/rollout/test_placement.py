"""Which device actors get, and how a world model reaches them."""

import pickle
import shutil

import pytest
import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.stages import policy
from selfdrive_e2e.trainer.storage.released import released_checkpoint
from selfdrive_e2e.trainer.world_model.simulator import StoredWorld

RANKS_GPU = torch.device("cuda:3")


def config(**settings):
    return policy.Config(out="run", teacher="teacher", **settings)


@pytest.mark.parametrize(
    ("settings", "dreams", "expected"),
    [
        ({}, True, "cuda:3"),
        ({}, False, "cpu"),
        ({"actor_device": "cpu"}, True, "cpu"),
        ({"actor_device": "cuda"}, False, "cuda:3"),
        ({"ray_address": "local"}, True, "cuda:3"),
        ({"ray_address": "head:6379"}, True, "cuda"),
    ],
)
def test_actors_share_their_ranks_gpu_when_they_have_a_world_model(settings, dreams, expected):
    assert policy.actor_device(config(**settings), RANKS_GPU, dreams=dreams) == expected


@pytest.mark.parametrize("settings", [{"actor_device": "abacus"}, {"actor_device": "cuda:1", "ray_address": "head:1"}])
def test_a_device_that_actors_cannot_have_is_refused(settings):
    with pytest.raises(InputError, match="--actor-device"):
        policy.actor_device(config(**settings), RANKS_GPU, dreams=True)


def test_a_gpu_gets_few_actors_however_many_cores_there_are(monkeypatch):
    monkeypatch.setattr(policy, "cores", lambda: 16)
    assert [policy.actor_count(config(), device) for device in ("cpu", "cuda:0")] == [15, 2]
    assert policy.actor_count(config(actors=5), "cuda:0") == 5


def test_a_world_model_travels_as_a_path_and_must_not_change_on_the_way(tmp_path):
    path = shutil.copyfile(released_checkpoint("world-model", "--simulator"), tmp_path / "world.safetensors")
    stored = StoredWorld.at(path, tmp_path)
    assert len(pickle.dumps(stored)) < 2000
    assert stored.load(torch.device("cpu")).model.config.name == "small"
    shutil.copyfile(released_checkpoint("tokenizer", "--simulator"), path)
    with pytest.raises(InputError, match="has changed"):
        stored.load(torch.device("cpu"))
    with pytest.raises(InputError, match="makes a world model"):
        StoredWorld.at(path, tmp_path)
