"""Another checkout of this project, built apart, to be raced in the same run."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from selfdrive_e2e.errors import InputError

_ON_VEHICLE_KERNELS = ("warp", "step")


def require_checkout(path: Path) -> None:
    if not ((path / "setup.py").is_file() and (path / "selfdrive_e2e" / "driver.py").is_file()):
        raise InputError(f"{path} is not a checkout of this project")


def build(checkout: Path, folder: Path, *, every_kernel: bool = False) -> Path:
    """A folder from which its package can be imported. `python -m` looks in its working folder first."""
    source = shutil.copytree(checkout, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "runs", "*.so"))
    command = [sys.executable, "setup.py", "build", "--build-lib", str(folder / "package")]
    kernels = [
        path.stem for path in (source / "csrc").glob("*.pyx") if every_kernel or path.stem in _ON_VEHICLE_KERNELS
    ]
    environment = os.environ | {"SELFDRIVE_E2E_EXTENSIONS": ",".join(kernels)}
    run(command, source, f"the build of {checkout}", environment)
    return folder / "package"


def shipped_bundle(package: Path) -> Path:
    return package / "selfdrive_e2e" / "models" / "small.bundle"


def bench(package: Path, flags: Sequence[str]) -> dict[str, Any]:
    """What its own `bench` finds."""
    path = package.parent / "bench.json"
    run([sys.executable, "-m", "selfdrive_e2e", "bench", *flags, "--json", str(path)], package, "the baseline's bench")
    results: dict[str, Any] = json.loads(path.read_text())
    return results


def run(command: Sequence[str], folder: Path | None, what: str, environment: dict[str, str] | None = None) -> None:
    child = subprocess.run(
        command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )
    if child.returncode:
        last_words = child.stderr.strip().rpartition("\n")[2]
        raise InputError(f"{what} ended with status {child.returncode}: {last_words}")
