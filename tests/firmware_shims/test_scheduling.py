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


# A stand-in for dmonitoringmodeld waits on a pipe, on the same core. A process that outranks the writer runs, and
# answers, before the write returns. One that does not cannot run until the writer rests, which it never does.
SHARING_A_CORE = """
import select
core, (asked, ask), (answered, answer) = max(os.sched_getaffinity(0)), os.pipe(), os.pipe()
if not os.fork():
    os.close(ask)
    os.sched_setaffinity(0, [core])
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(5))
    while os.read(asked, 1):
        os.write(answer, b"!")
    os._exit(0)

def gives_way():
    os.sched_setaffinity(0, [core])
    os.write(ask, b"?"), os.read(answered, 1), time.sleep(0.01)  # it is now at its priority, and waiting
    os.write(ask, b"?")
    verdict = bool(select.select([answered], [], [], 0)[0])
    os.read(answered, 1)
    return verdict

import queue, time
from selfdrive_e2e.watchdog import Watchdog
scheduling.DAEMON_PRIORITY = {priority}
scheduling.run_in_real_time(core)
found = queue.Queue()
with Watchdog(0.01, 3600, lambda *_: found.put(gives_way())) as watchdog:
    loop = gives_way()
    watchdog.arm("overrun")
    logging.info("loop %s, watchdog %s", loop, found.get())
"""


@pytest.mark.parametrize(("priority", "gives_way"), [("scheduling.DAEMON_PRIORITY", True), (54, False)])
def test_driver_monitoring_takes_the_core_from_the_loop_and_its_watchdog_but_not_from_modeld(priority, gives_way):
    if "without real-time" in after("scheduling.DAEMON_PRIORITY = 55; scheduling.run_in_real_time(0)")[3]:
        pytest.skip("needs the right to real-time priority")
    assert f"loop {gives_way}, watchdog {gives_way}" in after(SHARING_A_CORE.format(priority=priority))[3]


def test_on_a_device_the_cameras_core_is_warned_of():
    code = "scheduling.on_comma_device = lambda: {}; scheduling.run_in_real_time({})"
    logs = (after(code.format(*case))[3] for case in ((True, 6), (True, 7), (False, 6)))
    assert ["camerad" in log for log in logs] == [True, False, False]


def test_a_shadow_leaves_modelds_core_and_priority():
    allowed = os.sched_getaffinity(0)
    if len(allowed) < 2:
        pytest.skip("needs two cores")
    scheduler, niceness, cores, _ = after(f"scheduling.MODELD_CORE = {max(allowed)}; scheduling.give_way()")
    assert (scheduler, cores) == ((os.SCHED_OTHER, 0), allowed - {max(allowed)})
    assert niceness >= 5
