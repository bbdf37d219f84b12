import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Linux's scheduler")

# In a process of its own, because neither priority can be taken back.
SCRIPT = """
import logging, os, resource, sys
from selfdrive_e2e.firmware_shims import scheduling
logging.basicConfig(level=logging.INFO)
{}
print(os.sched_getscheduler(0), os.sched_getparam(0).sched_priority, os.nice(0), *sorted(os.sched_getaffinity(0)))
"""


def after(code):
    result = subprocess.run([sys.executable, "-c", SCRIPT.format(code)], capture_output=True, text=True, check=True)
    policy, priority, niceness, *cores = map(int, result.stdout.split())
    return (policy, priority), niceness, set(cores), result.stderr


def test_real_time_is_what_the_log_says():
    core = max(os.sched_getaffinity(0))
    scheduler, _, cores, log = after(f"scheduling.run_in_real_time({core})")
    assert cores == {core}
    assert scheduler == ((os.SCHED_OTHER, 0) if "without real-time priority" in log else (os.SCHED_FIFO, 3))


def test_without_the_right_or_the_core_it_says_so_and_goes_on():
    drop_rights = "resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0)); os.getuid() or os.setuid(65534)"
    scheduler, _, cores, log = after(f"{drop_rights}; scheduling.run_in_real_time(4095)")
    assert (scheduler, cores) == ((os.SCHED_OTHER, 0), os.sched_getaffinity(0))
    assert "without real-time priority" in log
    assert "not pinned to core 4095" in log


def test_a_shadow_leaves_modelds_core_and_priority():
    allowed = os.sched_getaffinity(0)
    if len(allowed) < 2:
        pytest.skip("needs two cores")
    scheduler, niceness, cores, _ = after(f"scheduling.MODELD_CORE = {max(allowed)}; scheduling.give_way()")
    assert (scheduler, cores) == ((os.SCHED_OTHER, 0), allowed - {max(allowed)})
    assert niceness >= 5
