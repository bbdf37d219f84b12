"""The flags that choose the cameras, for every command that reads them."""

import argparse
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints
    from selfdrive_e2e.transport import FrameSource


def add_camera_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument_group("cameras", "by default VisionIPC with msgq, and raw-frame messages with ZMQ")


def open_cameras(
    args: argparse.Namespace, stack: ExitStack, endpoints: "Endpoints | None" = None, *, rate_hz: float = 20.0
) -> "FrameSource":
    """`endpoints` is where the car is on ZMQ; None means msgq. `stack` closes the cameras."""
    if endpoints is None:
        from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcCameras

        return VisionIpcCameras()
    from selfdrive_e2e.firmware_shims.zmq_transport import ZmqCameras

    return stack.enter_context(closing(ZmqCameras(endpoints)))
