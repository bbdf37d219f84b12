"""Every kernel under sanitizers and on an emulated ARM, against the installed extensions."""

from pathlib import Path

import numpy as np
import pytest

from tests.csrc.calls import CALLS, Result, encode
from tests.csrc.toolchain import CSRC, SANITIZE, WARNINGS, arm_tools, attempt, installed_flags, run, sanitizing_compiler

SOURCES = [Path(__file__).with_name("replay_calls.cpp"), *sorted(CSRC.glob("*/*.cpp"))]


def build(folder, compiler, *flags):
    run(compiler, *flags, f"-I{CSRC}", *SOURCES, "-o", folder / "replay_calls")
    return folder / "replay_calls"


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    return build(tmp_path_factory.mktemp("sanitized"), sanitizing_compiler(), *SANITIZE, "-ffp-contract=off")


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    compiler, emulator = arm_tools()
    return emulator, build(tmp_path_factory.mktemp("arm"), compiler, *installed_flags(), *WARNINGS, "-static")


@pytest.fixture(scope="module")
def calls():
    """For every kernel in csrc/, so that a new one cannot be left out."""
    return {binding.stem: list(CALLS[binding.stem](np.random.default_rng(0))) for binding in CSRC.glob("*.pyx")}


def assert_same_results(command, kernel, calls):
    printed = run(*command, stdin=b"".join(encode(kernel, call) for call in calls))
    place = 0
    for number, call in enumerate(calls):
        for expected in (argument.array for argument in call if isinstance(argument, Result)):
            found = np.frombuffer(printed, expected.dtype, expected.size, place).reshape(expected.shape)
            np.testing.assert_array_equal(found, expected, f"call {number} of {kernel}")
            place += expected.nbytes
    assert 0 < place == len(printed)


@pytest.mark.parametrize("kernel", CALLS)
def test_sanitizers_find_nothing(sanitized, calls, kernel):
    assert_same_results([sanitized], kernel, calls[kernel])


@pytest.mark.parametrize("kernel", CALLS)
def test_arm_gives_the_same_bytes_as_this_cpu(arm, calls, kernel):
    assert_same_results(arm, kernel, calls[kernel])


@pytest.mark.parametrize("kernel", CALLS)
def test_an_overflow_of_one_byte_would_be_found(sanitized, calls, kernel):
    call = list(calls[kernel][0])
    place = next(index for index, argument in enumerate(call) if isinstance(argument, Result))
    call[place] = Result(call[place].array.ravel()[:-1])
    result = attempt(sanitized, stdin=encode(kernel, call))
    assert result.returncode == 1
    assert b"AddressSanitizer" in result.stderr and f"csrc/{kernel}/".encode() in result.stderr


def test_undefined_behaviour_would_be_found(sanitized, calls):
    frame, width, height, look, out = calls["augment"][0]
    look = look.copy()
    look["smudges"] = np.nan  # which the binding refuses
    result = attempt(sanitized, stdin=encode("augment", [frame, width, height, look, out]))
    assert result.returncode == 1
    assert b"outside the range of representable values" in result.stderr
