"""Folders that one of pytest's workers fills, and all of them read."""

import fcntl
import os
import shutil


def made_once(tmp_path_factory, name, fill):
    """`fill(folder)` runs in the first worker that asks. Nothing lasts from one run of pytest to the next."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    folder, done = root / f"shared-{name}", root / f"shared-{name}.done"
    with (root / f"shared-{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not done.exists():
            shutil.rmtree(folder, ignore_errors=True)  # what a worker that failed has left
            folder.mkdir()
            fill(folder)
            done.touch()
    return folder
