"""The warp without Python: beside guard pages, under sanitizers, and on emulated CPUs."""

import platform
from pathlib import Path

import pytest

from selfdrive_e2e.csrc.warp import PATHS
from tests.csrc.toolchain import CSRC, SANITIZE, WARNINGS, arm_tools, run, sanitizing_compiler, tool

KERNEL = CSRC / "warp"
SOURCES = [Path(__file__).with_name("warp_self_check.cpp"), *sorted(KERNEL.glob("*.cpp"))]
# Contraction is left on: the kernel must not depend on a flag to keep multiplies and adds apart.
FLAGS = ["-std=c++17", *WARNINGS, "-ffp-contract=fast", "-fno-math-errno", f"-I{KERNEL}"]


def build(folder, compiler, *flags):
    run(compiler, *FLAGS, *flags, *SOURCES, "-o", folder / "self_check")
    return folder / "self_check"


def digests(*command):
    return dict(line.split() for line in run(*command).decode().splitlines())


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    return build(tmp_path_factory.mktemp("native"), tool("g++", "g++"), "-O3", "-fno-trapping-math")


@pytest.fixture(scope="module")
def expected(native):
    return digests(native)["scalar"]


def test_every_path_stays_between_guard_pages_and_agrees(native, expected):
    assert digests(native) == dict.fromkeys(PATHS, expected)


def test_sanitizers_find_nothing(tmp_path, expected):
    program = build(tmp_path, sanitizing_compiler(), *SANITIZE)
    assert digests(program) == dict.fromkeys(PATHS, expected)


def test_neon_gives_the_same_bytes_as_this_cpu(tmp_path, expected):
    compiler, emulator = arm_tools()
    program = build(tmp_path, compiler, "-O3", "-static")
    assert digests(emulator, program) == {"scalar": expected, "neon": expected}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 build")
def test_a_cpu_without_avx2_runs_the_scalar_path(native, expected):
    assert digests(tool("qemu-x86_64", "qemu-user"), "-cpu", "Nehalem", native) == {"scalar": expected}


def test_the_kernel_links_to_no_allocator(tmp_path):
    library = tmp_path / "kernel.so"
    run(tool("g++", "g++"), *FLAGS, "-O0", "-shared", "-fPIC", *SOURCES[1:], "-o", library)
    symbols = run(tool("nm", "binutils"), "--demangle", "--dynamic", library).decode()
    assert "warp::warp_picture" in symbols
    assert not [word for word in ("alloc", "operator new", "memalign", "mmap") if word in symbols]
