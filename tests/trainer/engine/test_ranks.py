"""Real ranks under torchrun, against one process that does the same work."""

import os
import socket
import sys
from functools import partial
from unittest.mock import patch

import pytest
import torch

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import open_drive
from selfdrive_e2e.trainer.data.extractor_batches import ExtractorBatches
from selfdrive_e2e.trainer.data.shards import Rotation, Shards, drives_of, rebalanced
from selfdrive_e2e.trainer.storage.checkpoint import read_checkpoint, read_info
from tests.memory import peak_bytes
from tests.processes import output_of
from tests.trainer.drives import CAMERAS, make_drive

# The command, with 8 held-out windows in place of 32: they would take far longer than a few steps of training.
BRIEF_VALIDATION = """
import sys
from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer.stages import world_model
world_model.HELD_OUT_BATCHES = 2
sys.exit(main())
"""


def launch(ranks, *flags, program=("-m", "selfdrive_e2e")):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    torchrun += ["--no-python", sys.executable]
    with patch.dict(os.environ, PYTHONFAULTHANDLER="1"):  # a rank that aborts says where
        return output_of(*(torchrun if ranks else []), *program, "train", *flags)


def weights(folder, name):
    return read_checkpoint(folder / f"{name}.safetensors")[1]


def test_two_ranks_train_what_one_learner_does_with_both_batches(long_drives, tmp_path):
    flags = ["extractor", "--data", long_drives, "--preset", "tiny", "--steps", 6, "--batch-size", 4]
    flags += ["--shard-frames", 700, "--shard-steps", 2, "--out"]
    said = launch(True, *flags, tmp_path / "two")
    launch(False, *flags, tmp_path / "one", "--processes", 2)
    assert said.count("wrote") == 1
    torch.testing.assert_close(*(weights(tmp_path / run, "extractor") for run in ("two", "one")), atol=1e-4, rtol=1e-3)


def test_a_world_model_shared_out_by_fsdp_resumes_and_matches_a_whole_one(long_drives, tmp_path):
    common = ["--data", long_drives, "--preset", "tiny", "--batch-size", 2]
    assert main(["train", "tokenizer", *map(str, common), "--steps", "2", "--out", str(tmp_path)]) == 0
    flags = ["world-model", *common, "--tokenizer", tmp_path / "tokenizer.safetensors", "--cache", tmp_path / "latents"]
    briefly = partial(launch, program=("-c", BRIEF_VALIDATION))
    for steps in (2, 5):
        briefly(True, *flags, "--steps", steps, "--out", tmp_path / "two", "--fsdp")
        briefly(False, *flags, "--steps", steps, "--out", tmp_path / "one", "--processes", 2)
    two, one = (weights(tmp_path / run, "world-model") for run in ("two", "one"))
    assert max(float((two[name] - one[name]).abs().mean()) for name in one) < 1e-3
    losses = [read_info(tmp_path / run / "world-model.safetensors").metrics["flow"] for run in ("two", "one")]
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)


def test_ten_times_the_drives_take_no_more_memory_and_all_are_seen(tmp_path):
    paths = [make_drive(tmp_path / str(seed), seed).path for seed in range(40)]
    rotation = Rotation(seed=0, processes=1, shard_frames=100, shard_steps=1)

    def one_pass(count):
        seen = set()

        def load(shard):
            seen.update(key for key, _ in shard)
            return ExtractorBatches(drives_of(shard), CAMERAS)

        def work():
            for step in range(count // 2):
                shards.at(step)
            assert len(seen) == count

        shards = Shards({f"{seed:016x}": open_drive(paths[seed]) for seed in range(count)}, rotation, load)
        return work

    assert peak_bytes(partial(one_pass, 40)) < 1.5 * peak_bytes(partial(one_pass, 4))


def test_imported_drives_are_repeated_up_to_their_share(tmp_path):
    shard = [(str(seed), make_drive(tmp_path / str(seed), seed)) for seed in range(5)]
    for _, drive in shard[1:]:
        drive.provenance["source"] = "generated"
    assert [key for key, _ in rebalanced(shard, 0.5)].count("0") == 4
    assert rebalanced(shard, 0.0) == rebalanced(shard, 0.1) == shard
