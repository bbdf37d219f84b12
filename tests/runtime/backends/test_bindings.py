"""Every call of the GPU back ends, made against NVIDIA's and ONNX Runtime's real Python packages, with no GPU.

Each package gets a process of its own, in which hollow libraries stand in for NVIDIA's. docs/backends.md has the setup.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runtime.backends.stand_ins.libraries import build_libraries

ROOT = Path(__file__).parents[3]


def folders(variable):
    named = [Path(folder).resolve() for folder in os.environ.get(variable, "").split(os.pathsep) if folder]
    absent = pytest.param(None, marks=pytest.mark.skip(reason=f"{variable} names no folder that holds the package"))
    return [pytest.param(folder, id=folder.name) for folder in named] or [absent]


def run_checks(name, package_folder, binary, scratch):
    pytest.importorskip("cuda.bindings", reason="cuda-bindings is not installed")
    if not all(map(shutil.which, ("cc", "nm", "readelf"))):
        pytest.skip("the hollow libraries need a C compiler and binutils")
    environment = os.environ | {
        "LD_LIBRARY_PATH": str(build_libraries(scratch, package_folder / binary)),
        "PYTHONPATH": os.pathsep.join(map(str, (package_folder, ROOT))),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    options = ["--noconftest", "-o", "addopts=", "-p", "no:cacheprovider", "--basetemp", scratch / "files"]
    command = [sys.executable, "-m", "pytest", *options, Path(__file__).parent / "stand_ins" / name]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("folder", folders("TENSORRT_BINDINGS"))
def test_tensorrt(folder, tmp_path):
    run_checks("check_tensorrt.py", folder, "tensorrt_bindings/tensorrt.so", tmp_path)


@pytest.mark.parametrize("folder", folders("ONNXRUNTIME_GPU"))
def test_onnx_runtimes_providers(folder, tmp_path):
    run_checks("check_providers.py", folder, "onnxruntime/capi/libonnxruntime_providers_cuda.so", tmp_path)
