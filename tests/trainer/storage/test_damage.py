"""Checkpoints that are damaged, or that ask for too much."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from selfdrive_e2e.cli import main
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.checkpoint import load_extractor, load_planner, load_policy
from selfdrive_e2e.trainer.methods.latent_distillation.student import Student
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.models.world_config import TOKENIZERS, WORLD_PRESETS
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, read_checkpoint, read_info, write_checkpoint
from selfdrive_e2e.trainer.teachers.plan_model import PlanModel
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.storage import build_tokenizer, load_tokenizer, load_world_model

ROOT = Path(__file__).parents[3]
RELEASED = ROOT / "checkpoints" / "small"
POLICY = ROOT / "tests/compatibility/releases/0.1.0/policy.safetensors"
WORLD = ROOT / "tests/compatibility/earlier/world-model.safetensors"
INFO = CheckpointInfo(stage="temporal", preset="tiny", config=TINY, step=1)
ZEROED = {
    "the file's second half": lambda data, start: np.arange(len(data) // 2, len(data)),
    "the tensors' first half": lambda data, start: np.arange(start, (start + len(data)) // 2),
    "every other byte": lambda data, start: np.arange(start, len(data), 2),
    "every other page": lambda data, start: start + np.flatnonzero(np.arange(len(data) - start) // 4096 % 2),
}


def zeroed(source, target, how):
    data = np.fromfile(source, np.uint8)
    data[ZEROED[how](data, 8 + int(data[:8].view("<u8")[0]))] = 0
    data.tofile(target)
    return target


def without_checksum(path, tensors):
    safetensors.torch.save_file(tensors, path, {"selfdrive_e2e": INFO.model_dump_json()})
    return path


def with_config(source, target, changes):
    info, tensors = read_checkpoint(source)
    fields = info.model_dump(mode="json")
    for place, value in changes.items():
        *parents, name = place.split(".")
        part = fields
        for parent in parents:
            part = part[parent]
        part[name] = value
    safetensors.torch.save_file(tensors, target, {"selfdrive_e2e": json.dumps(fields)})
    return target


def test_one_changed_bit_fails_the_checksum_but_not_the_header(tmp_path):
    write_checkpoint(tmp_path / "p", *read_checkpoint(POLICY))
    data = bytearray((tmp_path / "p").read_bytes())
    data[-4] ^= 1
    (tmp_path / "p").write_bytes(data)
    for load in (load_policy, load_extractor, read_checkpoint):
        with pytest.raises(InputError, match="do not match their checksum"):
            load(tmp_path / "p")
    assert read_info(tmp_path / "p").step == 100


@pytest.mark.parametrize("path", [POLICY, WORLD, *sorted(RELEASED.glob("*.safetensors"))], ids=lambda path: path.stem)
def test_each_stored_checkpoint_opens_until_half_of_it_is_zeroed(tmp_path, path):
    assert read_checkpoint(path)[1]
    with pytest.raises(InputError, match=r"damaged|cannot be read"):
        read_checkpoint(zeroed(path, tmp_path / "p", "the file's second half"))


@pytest.mark.parametrize("how", ZEROED)
def test_zeros_in_a_file_with_no_checksum_stop_export_and_every_loader(tmp_path, capsys, how):
    loaders = {POLICY: (load_policy, load_extractor), WORLD: (load_world_model, load_tokenizer)}
    for source, loads in (loaders | {RELEASED / "planner.safetensors": (load_planner,)}).items():
        for load in loads:
            with pytest.raises(InputError, match="is damaged"):
                load(zeroed(source, tmp_path / "p", how))
    assert main(["export", str(zeroed(POLICY, tmp_path / "p", how)), "--out", str(tmp_path / "p.bundle")]) == 1
    assert "overwritten with zeros" in capsys.readouterr().err
    assert not (tmp_path / "p.bundle").exists()


def test_the_zeros_of_untrained_models_and_idle_moments_are_no_damage(tmp_path):
    adapted = dataclasses.replace(WORLD_PRESETS["tiny"], lora_rank=8)
    wide = dataclasses.replace(TINY, temporal_width=128, head_width=128)
    world = WorldModel(adapted, TINY, build_tokenizer(TOKENIZERS["tiny"]))
    for model in (Policy(wide), Student(dataclasses.replace(wide, recurrent_size=64)), PlanModel(wide), world):
        state = {f"model:{name}": value.contiguous() for name, value in model.state_dict().items()}
        state |= {"optimizer:w/exp_avg": torch.zeros(64, 64), "optimizer:w/step": torch.tensor(1.0)}
        assert read_checkpoint(without_checksum(tmp_path / "p", state))[1].keys() == state.keys()
    with pytest.raises(InputError, match="w/step has been overwritten"):
        read_checkpoint(without_checksum(tmp_path / "p", state | {"optimizer:w/step": torch.tensor(0.0)}))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"config.temporal_layers": 10**7}, "temporal_layers must be from 0 to 64"),
        ({"config.backbone.depths": [1, 10**7]}, "depths must be from 0 to 64"),
        ({"config.backbone.channels": [16] * 1000}, "channels has 1000 entries"),
        ({"config.backbone.embed_kernel": 1001}, "embed_kernel"),
        ({"config.head_width": 10**6}, "head_width must be from 0 to 4096"),
        ({"config.recurrent_size": 10**6}, "recurrent_size"),
        ({"config.wide.width": 16384}, "camera's side must be from 0 to 2048"),
        ({"config.temporal_layers": 64, "config.temporal_width": 4096}, "the limit is 250,000,000"),
        ({"config.bottleneck_bits": -1}, "bottleneck_bits"),
        ({"tokenizer.decoder_blocks": 10**7}, "decoder_blocks"),
        ({"tokenizer.stable_diffusion": {"layers_per_block": 10**7}}, "layers_per_block"),
        ({"tokenizer.stable_diffusion": {"block_out_channels": [10**6] * 4}}, "block_out_channels"),
        ({"world.layers": 10**7}, "layers must be from 0 to 64"),
        ({"world.lora_rank": 10**7}, "lora_rank"),
        ({"world.heads": 5}, "among 5 attention heads"),
    ],
)
def test_a_config_past_a_limit_is_refused_from_the_header(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_info(with_config(WORLD, tmp_path / "p", changes))


@pytest.mark.parametrize(
    ("source", "load", "changes"),
    [
        (POLICY, load_policy, {"config.temporal_layers": 16, "config.temporal_width": 1024}),
        (POLICY, load_extractor, {"config.trunk_width": 4096, "config.head_width": 4096}),
        (RELEASED / "planner.safetensors", load_planner, {"config.head_width": 4096, "config.trunk_width": 4096}),
        (WORLD, load_tokenizer, {"tokenizer.coarse_channels": 4096, "tokenizer.decoder_blocks": 64}),
        (WORLD, load_world_model, {"world.width": 2048, "world.layers": 48}),
        (WORLD, load_world_model, {"world.lora_rank": 4096, "world.layers": 64}),
    ],
)
def test_building_stops_once_a_model_outgrows_its_file(tmp_path, source, load, changes):
    with pytest.raises(InputError, match="far more weights"):
        load(with_config(source, tmp_path / "p", changes))


def test_a_vae_folder_may_not_ask_for_more_than_it_holds(tmp_path):
    pytest.importorskip("diffusers")
    safetensors.torch.save_file({"x": torch.ones(1)}, tmp_path / "diffusion_pytorch_model.safetensors")
    for config, cause in (({"layers_per_block": 10**7}, "0 to 64"), ({"block_out_channels": [4096]}, "far more")):
        (tmp_path / "config.json").write_text(json.dumps(config))
        with pytest.raises(InputError, match=cause):
            load_tokenizer(tmp_path)
