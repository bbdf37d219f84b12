import subprocess
import sys
import threading

import pytest

from selfdrive_e2e.watchdog import Watchdog

IN_REAL_TIME = """
import os
from selfdrive_e2e.watchdog import Watchdog
try:
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
except OSError:
    raise SystemExit(77)
with Watchdog(1.0, 1.0, print) as watchdog:
    print(sorted(os.sched_getparam(int(task)).sched_priority for task in os.listdir("/proc/self/task"))[-2:])
"""


def test_it_barks_again_and_again_while_armed_and_each_arming_starts_afresh():
    barks, third = [], threading.Event()

    def bark(cause, count):
        barks.append((cause, count))
        if count == 3:
            third.set()

    with Watchdog(0.01, 0.01, bark) as watchdog:
        for cause in ("one", "other"):
            watchdog.arm(cause)
            assert third.wait(60)
            assert watchdog.disarm()
            assert barks[:3] == [(cause, 1), (cause, 2), (cause, 3)]
            barks.clear()
            third.clear()
        assert not third.wait(0.05)
    assert barks == []


def test_it_is_silent_within_the_limit():
    with Watchdog(3600.0, 0.01, lambda *_: None) as watchdog:
        watchdog.arm("slow")
        assert not watchdog.disarm()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's scheduler")
def test_it_outranks_a_real_time_loop():
    child = subprocess.run([sys.executable, "-c", IN_REAL_TIME], capture_output=True, text=True)
    if child.returncode == 77:
        pytest.skip("real-time priority is not allowed here")
    assert child.stdout.strip() in ("[10, 11]", "[9, 10]"), child.stderr
