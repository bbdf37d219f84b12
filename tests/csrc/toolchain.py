"""Build and run the kernels without Python."""

import ast
import os
import shutil
import subprocess
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
CSRC = CHECKOUT / "csrc"
WARNINGS = ["-Wall", "-Wextra", "-Werror"]
SANITIZE = [
    *("-std=c++17", "-O1", "-g1", "-Wno-psabi"),
    *("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"),
    "-D_GLIBCXX_SANITIZE_VECTOR",  # work buffers are reused, and their spare capacity would hide an overflow
    "-fno-sanitize-address-use-after-scope",  # with every vector operation inlined, it takes minutes to compile
    "-DFOR_EACH_CPU=",  # only the baseline version of each function; the installed one has AVX2 too
    "-Dalways_inline=",  # which only those versions need, and which repeats every check wherever a function is used
]
# The leak checker needs ptrace, which containers often deny.
SANITIZER_ENVIRONMENT = {"ASAN_OPTIONS": "detect_leaks=0", "UBSAN_OPTIONS": "print_stacktrace=1"}


def installed_flags():
    """What setup.py compiles with."""
    statements = ast.parse((CHECKOUT / "setup.py").read_text()).body
    (flags,) = (s.value for s in statements if isinstance(s, ast.Assign) and s.targets[0].id == "COMPILE_FLAGS")
    return ast.literal_eval(flags)


def missing(reason):
    (pytest.fail if os.environ.get("SELFDRIVE_E2E_REQUIRE_TOOLS") else pytest.skip)(reason)


def tool(name, package):
    return shutil.which(name) or missing(f"{name} is not installed (Debian package {package})")


def sanitizing_compiler():
    compiler = tool("g++", "g++")
    if not Path(run(compiler, "-print-file-name=libasan.so").decode().strip()).is_absolute():
        missing("g++ has no sanitizer libraries")
    return compiler


def arm_tools():
    """The cross-compiler and the emulator."""
    return tool("aarch64-linux-gnu-g++", "g++-aarch64-linux-gnu"), tool("qemu-aarch64", "qemu-user")


def attempt(*command, stdin=b""):
    environment = os.environ | SANITIZER_ENVIRONMENT
    return subprocess.run(command, input=stdin, capture_output=True, timeout=900, env=environment)


def run(*command, stdin=b""):
    result = attempt(*command, stdin=stdin)
    assert result.returncode == 0, result.stderr.decode(errors="replace")
    return result.stdout
