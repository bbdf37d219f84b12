"""How the daemon shares the processor: behind driver monitoring when in control, and behind everything as a shadow."""

import logging
import os
from pathlib import Path

# On a comma device, modeld and dmonitoringmodeld have core 7 to themselves, at real-time priorities 54 and 5. Stock
# modeld sleeps while the GPU works. Ours computes on the core, so above 5 it would hold driver monitoring off.
MODELD_CORE = 7
DRIVER_MONITORING_PRIORITY = 5
DAEMON_PRIORITY = DRIVER_MONITORING_PRIORITY - 2  # its watchdog runs one above
SHADOW_NICENESS = 5

CPU_FOLDER = Path("/sys/devices/system/cpu")

_log = logging.getLogger(__name__)


def run_in_real_time(core: int) -> None:
    """Give the calling thread the daemon's priority and one core, each where it is allowed."""
    if problem := take_priority():
        _log.warning("%s", problem)
    else:
        _log.info("real-time priority %d", DAEMON_PRIORITY)
    if problem := take_core(core):
        _log.warning("not pinned to core %d: %s", core, problem)
    else:
        _log.info("pinned to core %d", core)


def take_priority() -> str:
    """For the calling thread. Returns why it could not, or nothing."""
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(DAEMON_PRIORITY))
    except OSError as error:
        remedy = f"it needs CAP_SYS_NICE, or `ulimit -r` over {DAEMON_PRIORITY}"
        return f"running without real-time priority ({error.strerror}): {remedy}"
    return ""


def take_core(core: int) -> str:
    """For the calling thread. Returns why it could not, or nothing."""
    try:
        os.sched_setaffinity(0, {core})
    except OSError:
        if is_offline(core):
            return "it is offline"
        return "it is closed to this process" if (CPU_FOLDER / f"cpu{core}").is_dir() else "there is no such core"
    return ""


def is_offline(core: int) -> bool:
    try:
        return (CPU_FOLDER / f"cpu{core}" / "online").read_text().strip() == "0"
    except OSError:  # it does not exist, or cannot be turned off
        return False


def give_way() -> None:
    """Keep every thread off modeld's core, and below openpilot's ordinary processes."""
    for thread in map(int, os.listdir("/proc/self/task")):
        try:
            os.sched_setscheduler(thread, os.SCHED_OTHER, os.sched_param(0))
            os.setpriority(os.PRIO_PROCESS, thread, max(os.getpriority(os.PRIO_PROCESS, thread), SHADOW_NICENESS))
            os.sched_setaffinity(thread, os.sched_getaffinity(thread) - {MODELD_CORE} or range(MODELD_CORE))
        except ProcessLookupError:
            continue  # the thread has ended
        except OSError as error:
            _log.warning("cannot give way to openpilot's processes: %s", error.strerror)
            return
