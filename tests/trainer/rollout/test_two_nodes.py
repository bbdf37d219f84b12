"""A real Ray cluster of two nodes, on loopback."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.trainer.data.selection import fingerprint
from tests.processes import output_of
from tests.tools.replay.scenes import numbered, write_video

# As in `connection.py`, the API server is left out: it would ask the cloud providers' metadata addresses where it is.
CLUSTER = """
import sys
from unittest.mock import patch
from ray.cluster_utils import Cluster
with patch("ray._private.services.start_api_server", return_value=("", None)):
    small = {"object_store_memory": 100 << 20, "num_gpus": 0, "include_dashboard": False}
    checks = {"health_check_period_ms": 500, "health_check_initial_delay_ms": 0}
    cluster = Cluster(True, head_node_args={"num_cpus": 1, "_system_config": checks, **small})
    second = cluster.add_node(num_cpus=1, **small)
    print("at", cluster.address, second.all_processes["raylet"][0].process.pid, flush=True)
    sys.stdin.read()
    cluster.shutdown()
"""
# Its first run on the second node kills that node, and with it the job.
LOSING_A_NODE = """
import os, signal, sys, time
from pathlib import Path
from selfdrive_e2e.jobs.workers import in_workers
address, raylet, mark = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
def work(job):
    if os.getppid() == raylet:
        mark.write_text(str(job))
        os.kill(raylet, signal.SIGKILL)
        os.kill(os.getpid(), signal.SIGKILL)
    for _ in range(1200):
        if mark.exists():
            return job * job
        time.sleep(0.1)
print(list(in_workers(work, range(8), 1, address)))
"""


@pytest.fixture(scope="module")
def cluster():
    environment = os.environ | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", CLUSTER], env=environment, **pipes) as process:
        _, address, raylet = next(line for line in process.stdout if line.startswith("at ")).split()
        assert address.startswith("127.0.0.1:")
        yield address, raylet


def test_generation_import_caching_and_evaluation_give_on_ray_what_they_give_here(cluster, tmp_path, make_bundle):
    write_video(tmp_path / "a.mp4", numbered(20))
    (tmp_path / "a.csv").write_text("time,speed,yaw rate\n0,20,0\n1,20,0\n")
    bundle, results = make_bundle(), []
    for where in ("here", "ray"):
        out, aim = tmp_path / where, ["--pitch-deg", 0, "--yaw-deg", 0]
        train = ["--data", out / "drives", "--steps", 1, "--batch-size", 2, "--threads", 1, "--out"]
        commands = [
            [
                "data",
                "generate",
                "--out",
                out / "drives",
                "--preset",
                "tiny",
                "--drives",
                3,
                "--clips",
                2,
                "--workers",
                1,
            ],
            ["data", "import", tmp_path / "a.mp4", "--out", out / "drives", "--preset", "tiny", *aim],
            ["train", "extractor", *train, out / "a", "--preset", "tiny"],
            ["train", "temporal", *train, out / "b", "--init", out / "a/extractor.safetensors"],
            ["eval", "--model", bundle, "--suite", "lane_center", "--limit", 2, "--json", out / "scores.json"],
        ]
        for command in ([*map(str, command)] for command in commands):
            if where == "here" or "extractor" in command:
                assert main(command) == 0
            else:
                output_of("-m", "selfdrive_e2e", *command, "--ray-address", cluster[0])
        features = [np.load(path)["features"].tolist() for path in sorted(out.glob("b/features/*/*.npy"))]
        drives = [fingerprint(open_drive(path)) for path in find_drives(out / "drives")]
        results.append((drives, features, json.loads((out / "scores.json").read_text())))
    assert len(results[0][0]) == len(results[0][1]) == 4 and results[0] == results[1]


def test_a_folder_replays_on_ray_as_it_does_here(cluster, tmp_path, make_bundle):
    (folder := tmp_path / "clips").mkdir()
    for name, count in (("a.mp4", 10), ("b.mp4", 14)):
        write_video(folder / name, numbered(count))
    (folder / "bad.mp4").write_bytes(b"no video")
    flags = ["--model", make_bundle(acceleration=-2), "--no-video", "--fov-deg=60", "--pitch-deg=0", "--yaw-deg=0"]
    here, there = tmp_path / "here", tmp_path / "ray"
    assert main([*map(str, ["replay", folder, *flags, "--out", here, "--workers=1"])]) == 1
    output_of("-m", "selfdrive_e2e", "replay", folder, *flags, "--out", there, "--ray-address", cluster[0], status=1)
    files = [here / "index.json", *here.glob("replays/*/predictions.csv")]
    assert len(files) == 3
    assert all(path.read_bytes() == (there / path.relative_to(here)).read_bytes() for path in files)


def test_a_job_whose_node_dies_is_done_on_the_other(cluster, tmp_path):
    command = [sys.executable, "-c", LOSING_A_NODE, *cluster, tmp_path / "killed"]
    said = subprocess.run(command, check=True, timeout=300, stdout=subprocess.PIPE, text=True).stdout
    assert (tmp_path / "killed").exists() and str([job * job for job in range(8)]) in said
