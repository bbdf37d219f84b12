import hashlib
import json

import pytest
import safetensors.torch
import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.storage.checkpoint import (
    CheckpointInfo,
    checkpoint_hash,
    load_extractor,
    read_info,
    write_checkpoint,
)

INFO = CheckpointInfo(stage="temporal", preset="tiny", config=TINY, step=7, metrics={"total": 1.5})


@pytest.fixture
def weights():
    return Policy(TINY).state_dict()


def test_a_policy_and_its_extractor_load_as_saved(tmp_path, weights):
    write_checkpoint(tmp_path / "p", INFO, weights)
    policy = load_policy(tmp_path / "p")
    assert read_info(tmp_path / "p").model_copy(update={"tensors_sha256": None, "commit": None}) == INFO
    assert not policy.training
    torch.testing.assert_close(policy.state_dict(), weights, rtol=0, atol=0)
    torch.testing.assert_close(load_extractor(tmp_path / "p").state_dict(), policy.extractor.state_dict())


def test_no_local_folder_is_recorded(tmp_path, weights):
    provenance = {
        "source": ["/home/a user/route"],
        "command": "import --out=/home/me/x ~/logs/y",
        "unit": "m/s or a / b",
    }
    write_checkpoint(tmp_path / "p", INFO.model_copy(update={"provenance": provenance}), weights)
    expected = {"source": ["route"], "command": "import --out=x y", "unit": "m/s or a / b"}
    assert read_info(tmp_path / "p").provenance == expected


def test_pickles_truncated_files_and_foreign_safetensors_are_refused(tmp_path, weights):
    torch.save(weights, tmp_path / "pickle")
    safetensors.torch.save_file(weights, tmp_path / "foreign")
    write_checkpoint(tmp_path / "whole", INFO, weights)
    (tmp_path / "truncated").write_bytes((tmp_path / "whole").read_bytes()[:-9])
    for name in ("pickle", "foreign", "truncated", "absent"):
        with pytest.raises(InputError, match=name):
            load_policy(tmp_path / name)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"format_version": 2}, "version 2"), ({"stage": "extractor"}, "only an extractor"), ({"config": {}}, "config")],
)
def test_metadata_that_cannot_make_a_policy_is_named(tmp_path, weights, change, cause):
    metadata = {"selfdrive_e2e": json.dumps(INFO.model_dump(mode="json") | change)}
    safetensors.torch.save_file(weights, tmp_path / "p", metadata)
    with pytest.raises(InputError, match=cause):
        load_policy(tmp_path / "p")


@pytest.mark.parametrize(
    ("spoil", "cause"), [(lambda w: w[1:], "does not fit"), (lambda w: w * torch.nan, "not finite")]
)
def test_unusable_weights_are_named(tmp_path, weights, spoil, cause):
    name = "extractor.project.weight"
    write_checkpoint(tmp_path / "p", INFO, weights | {name: spoil(weights[name])})
    with pytest.raises(InputError, match=cause):
        load_policy(tmp_path / "p")


def test_the_hash_is_of_the_tensors_alone_and_is_computed_where_none_is_recorded(tmp_path):
    tensors = {"b": torch.tensor(1.0, dtype=torch.bfloat16), "a": torch.tensor([[1, 2]], dtype=torch.uint8)}
    write_checkpoint(tmp_path / "new", INFO.model_copy(update={"parents": {"init": "ab"}}), tensors)
    safetensors.torch.save_file(tensors, tmp_path / "old", {"selfdrive_e2e": INFO.model_dump_json()})
    expected = hashlib.sha256(b'["a", "uint8", [1, 2]]\x01\x02["b", "bfloat16", []]\x80\x3f').hexdigest()
    assert checkpoint_hash(tmp_path / "new") == checkpoint_hash(tmp_path / "old") == expected
    assert read_info(tmp_path / "new").parents == {"init": "ab"}
