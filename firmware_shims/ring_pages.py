"""Page in msgq's rings at start-up. Otherwise every few steps take a page fault, until each ring has gone round."""

import ctypes
from pathlib import Path

_MADV_POPULATE_READ = 22  # unlike touching the pages, it fails quietly on a full /dev/shm; and before Linux 5.14


def page_in_rings() -> None:
    """All that this process has mapped from /dev/shm. Their contents do not change."""
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        if b" /dev/shm/" in line:
            start, end = (int(address, 16) for address in line.split()[0].split(b"-"))
            madvise(start, end - start, _MADV_POPULATE_READ)
