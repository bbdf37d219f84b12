import argparse
import os
from contextlib import ExitStack

import pytest

from selfdrive_e2e.cli.camera_options import add_camera_arguments, open_cameras
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints, ZmqCameras


def parse(line):
    parser = argparse.ArgumentParser()
    add_camera_arguments(parser)
    return parser.parse_args(line.split())


def test_zmq_reads_raw_frames_unless_told_otherwise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        assert isinstance(open_cameras(parse(""), stack, Endpoints(ipc_dir=tmp_path.relative_to(tmp_path))), ZmqCameras)


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("--hevc", "needs --transport zmq"),
        ("--focal-px 900", "need --webcam"),
        ("--webcam-mode 640x480", "need --webcam"),
        ("--webcam a", "one focal length for each"),
        ("--webcam a b --focal-px 900", "one focal length for each"),
        ("--webcam a b c --focal-px 3 2 1", "one device, or two"),
        ("--webcam a link-to-a --focal-px 900 400", "two different ones"),
        ("--webcam a b --focal-px 400 900", "narrow webcam comes first"),
        ("--webcam a --focal-px nan", "between 10 and"),
        ("--webcam a --focal-px 3.6", "between 10 and"),
        ("--webcam a --focal-px 900 --webcam-mode 720p", "must look like 1280x720@30"),
        ("--webcam a --focal-px 900 --webcam-mode 640x480@24", "multiple of 5 fps from 20 to 120"),
        ("--webcam a --focal-px 900 --webcam-mode 640x480@15", "multiple of 5 fps from 20 to 120"),
        ("--webcam a --focal-px 900 --webcam-mode 0x480", "image size"),
        ("--webcam a --focal-px 900 --webcam-mode 8000x6000", "at most"),
        ("--webcam a --focal-px 900 --webcam-mode 640X480", "webcam a: no such device"),
    ],
)
def test_unusable_flags_are_refused_with_their_cause(line, error, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.symlink("a", "link-to-a")
    with ExitStack() as stack, pytest.raises(InputError, match=error):
        open_cameras(parse(line), stack)
