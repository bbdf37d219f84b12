import mmap
import os
import re
import tempfile
from pathlib import Path

import pytest

from selfdrive_e2e.firmware_shims.ring_pages import page_in_rings


def test_a_ring_becomes_resident_and_keeps_its_contents():
    if not Path("/dev/shm").is_dir() or tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (5, 14):
        pytest.skip("needs Linux 5.14")
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as file:
        file.truncate(2**20)
        with mmap.mmap(file.fileno(), 0) as ring:
            ring[:4] = b"head"
            page_in_rings()
            mapping = Path("/proc/self/smaps").read_text().partition(file.name)[2]
            assert (re.search(r"Rss: +(\d+)", mapping)[1], ring[:5]) == ("1024", b"head\0")
