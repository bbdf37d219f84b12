"""Another checkout of this project, built apart, to be raced in the same run."""

import json
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from selfdrive_e2e.benchmarks.child import run_child
from selfdrive_e2e.errors import InputError

_ON_VEHICLE_KERNELS = ("warp", "step")


def build(checkout: Path, folder: Path, *, every_kernel: bool = False) -> Path:
    """A folder from which its package can be imported. `python -m` looks in its working folder first."""
    if not ((checkout / "setup.py").is_file() and (checkout / "selfdrive_e2e" / "driver.py").is_file()):
        raise InputError(f"{checkout} is not a checkout of this project")
    source = shutil.copytree(checkout, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "runs", "*.so"))
    command = [sys.executable, "setup.py", "build", "--build-lib", str(folder / "package")]
    kernels = [
        path.stem for path in (source / "csrc").glob("*.pyx") if every_kernel or path.stem in _ON_VEHICLE_KERNELS
    ]
    environment = os.environ | {"SELFDRIVE_E2E_EXTENSIONS": ",".join(kernels)}
    run_child(command, source, f"the build of {checkout}", environment)
    return folder / "package"


def shipped_bundle(package: Path) -> Path:
    return package / "selfdrive_e2e" / "models" / "small.bundle"


def bench(package: Path, flags: Sequence[str]) -> dict[str, Any]:
    """What its own `bench` finds."""
    path = package.parent / "bench.json"
    command = [sys.executable, "-m", "selfdrive_e2e", "bench", *flags, "--json", str(path)]
    run_child(command, package, "the baseline's bench")
    results: dict[str, Any] = json.loads(path.read_text())
    return results
