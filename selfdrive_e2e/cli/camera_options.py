"""The flags that choose the cameras, for every command that reads them."""

import argparse
import re
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE, Release

if TYPE_CHECKING:
    from selfdrive_e2e.firmware_shims.webcam import Webcam
    from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints
    from selfdrive_e2e.transport import FrameSource

_DEFAULT_MODE = "1280x720@30"


def add_camera_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cameras", "by default VisionIPC with msgq, and raw-frame messages with ZMQ")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--hevc", action="store_true", help="decode the video streams of openpilot's bridge (ZMQ only)")
    source.add_argument(
        "--webcam", type=Path, nargs="+", metavar="DEVICE", help="read a V4L2 camera, or two: narrow, then wide"
    )
    group.add_argument(
        "--focal-px", type=float, nargs="+", metavar="PX", help="each webcam's focal length, at the size of its mode"
    )
    group.add_argument("--webcam-mode", metavar="WxH[@FPS]", help=f"size and rate (default: {_DEFAULT_MODE})")


def open_cameras(
    args: argparse.Namespace,
    stack: ExitStack,
    endpoints: "Endpoints | None" = None,
    *,
    rate_hz: float = 20.0,
    release: Release = DEFAULT_RELEASE,
) -> "FrameSource":
    """`endpoints` is where the car is on ZMQ; None means msgq, with `release`'s streams. `stack` closes the cameras."""
    if args.webcam:
        from selfdrive_e2e.firmware_shims.peer_clock import CarClock
        from selfdrive_e2e.firmware_shims.webcam_cameras import WebcamCameras

        webcams = _webcams(args, rate_hz)
        clock = stack.enter_context(closing(CarClock(endpoints))) if endpoints else None
        return stack.enter_context(closing(WebcamCameras(webcams, rate_hz, clock)))
    if args.focal_px or args.webcam_mode:
        raise InputError("--focal-px and --webcam-mode need --webcam")
    if endpoints is None:
        if args.hevc:
            raise InputError("--hevc needs --transport zmq; beside openpilot, VisionIPC has the frames uncompressed")
        from selfdrive_e2e.firmware_shims.vision_ipc import VisionIpcCameras

        return VisionIpcCameras(release.streams)
    if args.hevc:
        from selfdrive_e2e.firmware_shims.hevc_cameras import HevcCameras

        return stack.enter_context(closing(HevcCameras(endpoints)))
    from selfdrive_e2e.firmware_shims.zmq_transport import ZmqCameras

    return stack.enter_context(closing(ZmqCameras(endpoints)))


def _webcams(args: argparse.Namespace, rate_hz: float) -> "list[Webcam]":
    from selfdrive_e2e.firmware_shims.cameras import MAX_FOCAL_PX, MIN_FOCAL_PX
    from selfdrive_e2e.firmware_shims.webcam import Webcam, usable_rate, usable_rates
    from selfdrive_e2e.geometry import Camera

    paths, focals_px = args.webcam, args.focal_px or []
    if len(paths) > 2 or len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--webcam takes one device, or two different ones: narrow, then wide")
    if len(focals_px) != len(paths):
        raise InputError("--focal-px needs one focal length for each --webcam, since a webcam does not report its own")
    if not all(MIN_FOCAL_PX <= focal_px <= MAX_FOCAL_PX for focal_px in focals_px):
        raise InputError(f"--focal-px must be between {MIN_FOCAL_PX:g} and {MAX_FOCAL_PX:g} pixels")
    if focals_px[-1] > focals_px[0]:
        raise InputError("the narrow webcam comes first, and has the longer --focal-px")
    mode = re.fullmatch(r"(\d{1,5})x(\d{1,5})(?:@(\d{1,3}))?", (args.webcam_mode or _DEFAULT_MODE).strip().lower())
    if mode is None:
        raise InputError(f"--webcam-mode must look like {_DEFAULT_MODE}, not {args.webcam_mode!r}")
    width, height, fps = map(int, mode.groups(str(Webcam.fps)))
    if not usable_rate(fps, rate_hz):
        raise InputError(f"--webcam-mode needs {usable_rates(rate_hz)}, not {fps}")
    cameras = [Camera.centred(width, height, focal_px) for focal_px in focals_px]
    return [Webcam(path, camera, fps) for path, camera in zip(paths, cameras, strict=True)]
