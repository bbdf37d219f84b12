"""`selfdrive-e2e daemon`: run the policy on a vehicle."""

import argparse
import logging
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e.errors import InputError

if TYPE_CHECKING:
    from selfdrive_e2e.firmware_shims.link import Bus
    from selfdrive_e2e.transport import FrameSource

_MIN_TIMEOUT_S, _MAX_TIMEOUT_S = 0.06, 3600.0

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--transport",
        choices=("msgq", "zmq"),
        required=True,
        help="msgq: shared memory and VisionIPC, beside openpilot; zmq: sockets and raw-frame messages",
    )
    parser.add_argument("--model", type=Path, metavar="BUNDLE", help="the bundle to run (default: the shipped one)")
    parser.add_argument(
        "--camera-timeout-s",
        type=float,
        default=0.15,
        metavar="S",
        help="publish invalid messages after this long without frames (default: %(default)s)",
    )
    zmq = parser.add_argument_group("with --transport zmq")
    zmq.add_argument("--peer", metavar="HOST", help="the host that sends frames and car state (default: 127.0.0.1)")
    zmq.add_argument("--bind", metavar="ADDRESS", help="the local address to publish on (default: 127.0.0.1)")
    zmq.add_argument("--ipc-dir", type=Path, metavar="DIR", help="use Unix sockets in this folder, not TCP")


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    stopped = _stop_on_signals()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")

    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.driver import Driver
    from selfdrive_e2e.firmware_shims.daemon_process import READY
    from selfdrive_e2e.firmware_shims.link import OpenpilotLink
    from selfdrive_e2e.loop import run_loop

    # The model comes first: opening a msgq publisher displaces the process that had it.
    bundle = load_bundle(args.model)
    driver = Driver(bundle)
    with ExitStack() as stack:
        if not stopped():
            bus, cameras = _open_zmq(args, stack) if args.transport == "zmq" else _open_msgq(stack)
            link = OpenpilotLink(bus)
            _log.info("%s %s with %s", READY, args.transport, bundle.path)
            run_loop(driver, cameras, link, link, camera_timeout_s=args.camera_timeout_s, stopped=stopped)
    _log.info("stopped")
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    if not _MIN_TIMEOUT_S <= args.camera_timeout_s <= _MAX_TIMEOUT_S:
        raise InputError(f"--camera-timeout-s must be between {_MIN_TIMEOUT_S:g} and {_MAX_TIMEOUT_S:g}")
    if args.transport == "msgq" and (args.peer or args.bind or args.ipc_dir):
        raise InputError("--peer, --bind and --ipc-dir need --transport zmq")
    if args.transport == "msgq" and sys.platform != "linux":
        raise InputError("--transport msgq needs Linux")
    if args.ipc_dir and (args.peer or args.bind):
        raise InputError("--ipc-dir uses no network, so it cannot go with --peer or --bind")
    if args.ipc_dir and not args.ipc_dir.is_dir():
        raise InputError(f"--ipc-dir {args.ipc_dir} is not a folder")


def _stop_on_signals() -> Callable[[], bool]:
    received: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda caught, _: received.append(caught))
        signal.siginterrupt(number, False)  # VisionIPC aborts on an interrupted system call
    return lambda: bool(received)


def _open_zmq(args: argparse.Namespace, stack: ExitStack) -> "tuple[Bus, FrameSource]":
    from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED
    from selfdrive_e2e.firmware_shims.zmq_transport import LOOPBACK, Endpoints, ZmqBus, ZmqCameras

    endpoints = Endpoints(args.bind or LOOPBACK, args.peer or LOOPBACK, args.ipc_dir)
    bus = stack.enter_context(closing(ZmqBus(endpoints, PUBLISHED, SUBSCRIBED)))
    return bus, stack.enter_context(closing(ZmqCameras(endpoints)))


def _open_msgq(stack: ExitStack) -> "tuple[Bus, FrameSource]":
    from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus, VisionIpcCameras
    from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED

    return stack.enter_context(closing(MsgqBus(PUBLISHED, SUBSCRIBED))), VisionIpcCameras()
