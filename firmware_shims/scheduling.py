"""How the daemon shares the processor: behind driver monitoring when in control, and behind everything as a shadow."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from selfdrive_e2e.firmware_shims.device import on_comma_device

# On a comma device, modeld and dmonitoringmodeld have core 7 to themselves, at real-time priorities 54 and 5. Stock
# modeld sleeps while the GPU works. Ours computes on the core, so above 5 it would hold driver monitoring off.
MODELD_CORE = 7
DRIVER_MONITORING_PRIORITY = 5
DAEMON_PRIORITY = DRIVER_MONITORING_PRIORITY - 2  # its watchdog runs one above
SHADOW_NICENESS = 5
CAMERAD_CORE = 6  # where it runs at ordinary priority
# Of a device's fast cores, by openpilot 0.11.1's own CPU budget: controlsd, selfdrived and card on 4; the UI, plannerd
# and radard on 5; dmonitoringmodeld on 7.
SHARES_TAKEN = {4: 0.58, 5: 0.50, MODELD_CORE: 0.18}

MAX_CORE = 4095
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
    if danger := danger_of(core):
        _log.warning("%s", danger)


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


@contextmanager
def pinned_to(core: int) -> Iterator[str]:
    """`take_core`, for a while."""
    before = os.sched_getaffinity(0)
    try:
        yield take_core(core)
    finally:
        os.sched_setaffinity(0, before)


def danger_of(core: int) -> str:
    """What harm the daemon would do on this core; empty if none is known."""
    if on_comma_device() and core == CAMERAD_CORE:
        return f"core {core} is camerad's: the daemon would hold up every camera, the driver's too. Use {MODELD_CORE}"
    return ""


def share_taken(core: int) -> float:
    """The share of this core that goes to those of openpilot's processes that outrank the daemon."""
    return SHARES_TAKEN.get(core, 0.0) if on_comma_device() else 0.0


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
