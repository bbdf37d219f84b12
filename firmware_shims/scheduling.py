"""How the daemon shares the processor: like modeld when in control, and behind everything else as a shadow."""

import logging
import os

from selfdrive_e2e.firmware_shims.releases import MODELD_CORE, MODELD_PRIORITY

SHADOW_NICENESS = 5

_log = logging.getLogger(__name__)


def run_in_real_time(core: int) -> None:
    """Give the calling thread modeld's priority and one core, each where it is allowed."""
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(MODELD_PRIORITY))
    except OSError as error:
        remedy = f"it needs CAP_SYS_NICE, or `ulimit -r` over {MODELD_PRIORITY}"
        _log.warning("running without real-time priority (%s): %s", error.strerror, remedy)
    else:
        _log.info("real-time priority %d", MODELD_PRIORITY)
    try:
        os.sched_setaffinity(0, {core})
    except OSError:
        _log.warning("not pinned to core %d: it is missing, offline or closed to this process", core)
    else:
        _log.info("pinned to core %d", core)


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
