"""The flags that describe footage, which `replay` and `data import` share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from selfdrive_e2e.recordings.footage import Hints


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("footage that has no log", "With a log, the first six override it.").add_argument
    add("--focal-px", type=float, metavar="PX", help="focal length (default: found from turns, else a 60 deg view)")
    add("--fov-deg", type=float, metavar="DEG", help="the field of view along the long side, in place of --focal-px")
    add("--pitch-deg", type=float, metavar="DEG", help="positive if the camera looks down (default: estimated)")
    add("--yaw-deg", type=float, metavar="DEG", help="positive if the camera looks left (default: estimated)")
    add("--height-m", type=float, metavar="M", help="the camera's height above the road")
    add("--speed-mps", type=float, metavar="MPS", help="a constant speed (default: the policy's estimate)")
    add("--fps", type=float, help="pictures a second (default: the video's timestamps, else 20)")
    add("--motion", type=Path, metavar="FILE", help="a table, GPX, NMEA or SRT (default: in or beside the video)")
    add("--motion-offset-s", type=float, default=0.0, metavar="S", help="added to its times (default: 0)")
    add("--stream", metavar="N|front|rear|cabin", help="the camera, where a file or card has several (default: front)")
    add("--centre-px", type=float, nargs=2, metavar=("X", "Y"), help="the principal point (default: the middle)")
    add("--distortion", type=float, nargs="+", default=[], metavar="K", help="OpenCV's k1 k2 p1 p2 k3; the rest are 0")
    add("--fisheye", action="store_true", help="the lens is equidistant, and --distortion is its k1 to k4")


def hints(args: argparse.Namespace) -> "Hints":
    from selfdrive_e2e.recordings.footage import Hints

    return Hints(
        *(args.focal_px, args.pitch_deg, args.yaw_deg, args.height_m, args.speed_mps, args.fps),
        centre_px=args.centre_px and tuple(args.centre_px),
        distortion=tuple(args.distortion),
        fisheye=args.fisheye,
        motion=args.motion,
        motion_offset_s=args.motion_offset_s,
        fov_deg=args.fov_deg,
        stream=int(args.stream) if args.stream and args.stream.isdecimal() else args.stream,
    )
