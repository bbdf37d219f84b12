"""The on-policy learner under torchrun, where each rank has a Ray and actors of its own."""

import socket
import subprocess
import sys

import psutil

from selfdrive_e2e.trainer.storage.checkpoint import read_info
from tests.trainer.every_stage import train


def test_two_ranks_learn_from_a_stream_and_save_when_stopped_while_waiting_for_actors(long_drives, tmp_path):
    val = next(path for path in sorted(long_drives.iterdir()) if (path / "drive.json").exists())
    init, teacher = (train(tmp_path, name, steps=1, data=[long_drives]) for name in ("extractor", "planner"))
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command += [f"--master-port={port}", "-m", "selfdrive_e2e", "train", "policy", "--out", tmp_path / "run"]
    command += ["--init", init, "--teacher", teacher, "--val", val, "--sources", "{seed=7, clip_frames=40, depth=true}"]
    command += ["--window-frames", 160, "--frame-reuse", 1, "--generators", 1, "--batch-size", 8, "--steps", 100_000]
    command += ["--actors", 1, "--rollout-batch-size", 1, "--reuse", 0.03]  # every step needs several new rollouts
    with psutil.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as torchrun:
        try:
            assert any("policy step" in line for line in torchrun.stdout)
            family = torchrun.children(recursive=True)
            actors = [one for one in family if one.name().startswith("ray::Actor")]
            assert len(actors) == len({actor.ppid() for actor in actors}) == 2
        finally:
            torchrun.terminate()  # it passes the signal on to all that the ranks have started
        said = torchrun.stdout.read()
    info = read_info(tmp_path / "run/resume.safetensors")
    assert f"stopped and saved at step {info.step};" in said and "died" not in said
    left = psutil.wait_procs(family, timeout=120)[1]
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in left)
    assert info.provenance["runs"][-1]["settings"]["processes"] == 2
