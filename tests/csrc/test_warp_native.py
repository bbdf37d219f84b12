"""The kernel without Python: beside guard pages, under sanitizers, and on emulated CPUs."""

import os
import platform
import shutil
import subprocess
from pathlib import Path

import pytest

from selfdrive_e2e.csrc.warp import PATHS

KERNEL = Path(__file__).resolve().parents[2] / "csrc" / "warp"
SOURCES = [Path(__file__).with_name("warp_self_check.cpp"), *sorted(KERNEL.glob("*.cpp"))]
# Contraction is left on: the kernel must not depend on a flag to keep multiplies and adds apart.
FLAGS = ["-std=c++17", "-Wall", "-Wextra", "-Werror", "-ffp-contract=fast", "-fno-math-errno", f"-I{KERNEL}"]
SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def tool(name, package):
    return shutil.which(name) or pytest.skip(f"{name} is not installed (Debian package {package})")


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def build(folder, compiler, *flags):
    run(compiler, *FLAGS, *flags, *SOURCES, "-o", folder / "self_check")
    return folder / "self_check"


def digests(*command, **options):
    return dict(line.split() for line in run(*command, **options).splitlines())


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    return build(tmp_path_factory.mktemp("native"), tool("g++", "g++"), "-O3", "-fno-trapping-math")


@pytest.fixture(scope="module")
def expected(native):
    return digests(native)["scalar"]


def test_every_path_stays_between_guard_pages_and_agrees(native, expected):
    assert digests(native) == dict.fromkeys(PATHS, expected)


def test_sanitizers_find_nothing(tmp_path, expected):
    compiler = tool("g++", "g++")
    if not Path(run(compiler, "-print-file-name=libasan.so").strip()).is_absolute():
        pytest.skip("g++ has no sanitizer libraries")
    program = build(tmp_path, compiler, "-O1", *SANITIZE)
    # The leak checker needs ptrace, which containers often deny, and the kernel has no allocator to leak from.
    assert digests(program, env={**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}) == dict.fromkeys(PATHS, expected)


def test_neon_gives_the_same_bytes_as_this_cpu(tmp_path, expected):
    emulator = tool("qemu-aarch64", "qemu-user")
    program = build(tmp_path, tool("aarch64-linux-gnu-g++", "g++-aarch64-linux-gnu"), "-O3", "-static")
    assert digests(emulator, program) == {"scalar": expected, "neon": expected}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 build")
def test_a_cpu_without_avx2_runs_the_scalar_path(native, expected):
    assert digests(tool("qemu-x86_64", "qemu-user"), "-cpu", "Nehalem", native) == {"scalar": expected}


def test_the_kernel_links_to_no_allocator(tmp_path):
    library = tmp_path / "kernel.so"
    run(tool("g++", "g++"), *FLAGS, "-O0", "-shared", "-fPIC", *SOURCES[1:], "-o", library)
    symbols = run(tool("nm", "binutils"), "--demangle", "--dynamic", library)
    assert "warp::warp_picture" in symbols
    assert not [word for word in ("alloc", "operator new", "memalign", "mmap") if word in symbols]
