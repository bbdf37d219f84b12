import io
import os
import struct
import sys
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.metadrive.child import wire
from selfdrive_e2e.eval.metadrive.process import Child


def child(script, **options):
    return closing(Child([sys.executable, "-c", f"import os, sys, time\n{script}"], os.environ, **options))


@given(st.dictionaries(st.text(), st.floats(allow_nan=False, allow_infinity=False)), st.binary(), st.integers(1, 9))
def test_messages_survive_any_splitting_by_the_pipe(fields, pixels, most):
    stream = io.BytesIO(wire.encode(fields, pixels) * 2)
    for _ in range(2):
        assert wire.receive(lambda size: stream.read(min(size, most))) == (fields, pixels)


def test_a_message_cut_anywhere_is_a_closed_pipe():
    message = wire.encode({"do": "render"}, b"pixels")
    for length in range(len(message)):
        with pytest.raises(EOFError):
            wire.receive(io.BytesIO(message[:length]).read)


@pytest.mark.parametrize(
    "data", [struct.pack("<II", 2, 1 << 31), struct.pack("<II", 2, 0) + b"[]", struct.pack("<II", 2, 0) + b"\x80\x04"]
)
def test_what_is_not_a_message_is_refused(data):
    with pytest.raises(ValueError):
        wire.receive(io.BytesIO(data).read)


def test_a_reply_larger_than_the_pipe_arrives_whole():
    script = r"sys.stdout.buffer.write(b'\2\0\0\0\0\0\x10\0{}' + bytes(range(256)) * 4096); sys.stdin.read(1)"
    with child(script) as process:
        assert process.ask("render") == ({}, bytes(range(256)) * 4096)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("raise RuntimeError('no such road')", r"(?s)stopped with status 1.*no such road"),
        ("raise Exception('Could not open window.')", "apt install .*libgl1-mesa-dri"),
        ("print('chatter on the pipe', flush=True); sys.stdin.read()", "cannot be read"),
    ],
)
def test_a_failing_child_is_an_error_that_says_why(script, message):
    with child(script) as process, pytest.raises(InputError, match=message):
        process.ask("place")


def test_a_silent_child_is_given_up_on():
    with child("time.sleep(600)", silence_s=0.1) as process, pytest.raises(InputError, match="no answer"):
        process.ask("place")


def test_closing_ends_the_child():
    script = r"t = b'{\"pid\": %10d}' % os.getpid(); os.write(1, bytes([len(t)] + [0] * 7) + t); time.sleep(600)"
    with child(script) as process:
        pid = process.ask("place")[0]["pid"]
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
