"""Real training processes, on a real local Ray."""

import ipaddress
import re
import socket
import subprocess
import sys
import time

import psutil
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from tests.processes import output_of, started

COMMAND = ["-m", "selfdrive_e2e", "train"]
CLUSTER = """
from selfdrive_e2e.jobs.ray_connection import ray_connection
with ray_connection(None, 1):
    import ray, sys
    print(ray.get_runtime_context().gcs_address, flush=True)
    sys.stdin.read()
"""


@pytest.fixture(scope="module")
def start(long_drives, planner, tmp_path_factory):
    """The flags of a policy to train further, and of its teacher."""
    out = tmp_path_factory.mktemp("start")
    common = ["--data", str(long_drives), "--steps", "2", "--batch-size", "8", "--threads", "1", "--out"]
    assert main(["train", "extractor", *common, str(out), "--preset", "tiny"]) == 0
    return ["--init", out / "extractor.safetensors", "--teacher", planner]


def wait_for(find):
    deadline_s = time.monotonic() + 180
    while not (found := find()):
        assert time.monotonic() < deadline_s
        time.sleep(0.2)
    return found


def log_reader(folder):
    """`logged(name)` reads only what is new: TensorBoard's checksums are slow, and it is asked again and again."""
    events = EventAccumulator(str(folder))

    def logged(name):
        tag = f"train/rollouts/{name}"
        there = folder.exists() and tag in events.Reload().Tags()["scalars"]
        return [event.value for event in events.Scalars(tag)] if there else []

    return logged


def test_ray_stays_on_loopback_a_killed_actor_is_replaced_and_a_killed_run_resumes_on_a_cluster(
    long_drives, start, tmp_path
):
    flags = ["--data", long_drives, "--max-drives", "1", "--out", tmp_path, "--batch-size", "16", *start]
    command = [*COMMAND, "policy", *flags, "--actors", "1", "--bottleneck-bits", "40"]
    # The same command, but saving every second, so that the test need not wait minutes for a save.
    eager = "import sys; from selfdrive_e2e import cli; from selfdrive_e2e.trainer.engine import loop; "
    eager += "loop.SAVE_EVERY_S = 1; sys.exit(cli.main())"
    logged = log_reader(tmp_path / "tensorboard")
    with started("-c", eager, *command[2:], "--steps", "1000000") as learner:
        wait_for(lambda: logged("frames"))
        family = learner.family()
        addresses = [c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"]
        assert addresses and all(ipaddress.ip_address(a.removeprefix("::ffff:")).is_loopback for a in addresses)
        assert not any("dashboard.py" in " ".join(process.cmdline()) for process in family)

        (actor,) = [process for process in family if re.match(r"ray::Actor\b", " ".join(process.cmdline()))]
        actor.kill()
        wait_for(lambda: max(logged("actors_replaced")) == 1)
        frames = logged("frames")[-1]
        wait_for(lambda: logged("frames")[-1] > frames + 1000)
        # The new actor started with the first weights, so this shows that it fetched the learner's.
        assert 0 <= logged("newest_policy_lag_steps")[-1] < read_info(tmp_path / "policy.safetensors").step
        family = learner.family()

    step = read_info(tmp_path / "resume.safetensors").step
    with subprocess.Popen([sys.executable, "-c", CLUSTER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as cluster:
        address = cluster.stdout.readline().decode().strip()
        output_of(*command, "--steps", step + 5, "--ray-address", address)
    info = read_info(tmp_path / "policy.safetensors")
    runs = info.provenance["runs"]
    assert info.config.bottleneck_bits == 40
    assert step > 0 and [(run["from_step"], run["to_step"]) for run in runs] == [(0, step), (step, step + 5)]
    wait_for(lambda: not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in family))


def test_the_wrong_teacher_or_drives_are_refused_before_ray_starts(
    long_drives, traffic_drives, start, tmp_path, capsys
):
    def attempt(data, teacher, *more):
        flags = ["--data", data, "--teacher", teacher, "--out", tmp_path / "run"]
        assert main(["train", "policy", *map(str, flags), *more]) == 1
        return capsys.readouterr().err

    _, extractor, _, planner = start
    assert "makes a Plan Model" in attempt(long_drives, extractor)
    assert "with depth" in attempt(traffic_drives, planner)
    assert not (tmp_path / "run").exists()
    usable = long_drives, planner
    assert "must be HOST:PORT" in attempt(*usable, "--ray-address", "head")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "cannot join" in attempt(*usable, "--ray-address", f"127.0.0.1:{deaf.getsockname()[1]}")
