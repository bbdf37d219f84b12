"""`selfdrive-e2e daemon`: run the policy on a vehicle."""

import argparse
import gc
import logging
import os
import signal
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e.cli.backend_options import add_backend_arguments, open_backend
from selfdrive_e2e.cli.camera_options import add_camera_arguments, open_cameras
from selfdrive_e2e.cli.shadow import default_record_folder
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims import device
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE, Release, find_release
from selfdrive_e2e.firmware_shims.scheduling import MAX_CORE, give_way, run_in_real_time

if TYPE_CHECKING:
    from selfdrive_e2e.bundle import Bundle
    from selfdrive_e2e.firmware_shims.link import Bus, OpenpilotLink
    from selfdrive_e2e.firmware_shims.zmq_transport import Endpoints

RELEASE_HELP = "the openpilot at the other end: a release's number, or what `launcher release` prints there"

_MIN_TIMEOUT_S, _MAX_TIMEOUT_S = 0.06, 3600.0

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--transport",
        choices=("msgq", "zmq"),
        required=True,
        help="msgq: shared memory and VisionIPC, beside openpilot; zmq: sockets",
    )
    add_model_arguments(parser)
    parser.add_argument(
        "--camera-timeout-s",
        type=float,
        default=0.175,  # over the 150 ms gap of two dropped frames, and under that of three
        metavar="S",
        help="publish invalid messages after this long without frames, or within one step (default: %(default)s)",
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--shadow",
        type=Path,
        nargs="?",
        const=default_record_folder(),
        metavar="DIR",
        help="publish nothing; record how the stock model differs (default: ~/.local/state/selfdrive-e2e/shadow)",
    )
    mode.add_argument(
        "--realtime", type=int, metavar="CORE", help="run on this core, at a real-time priority below driver monitoring"
    )
    msgq = parser.add_argument_group("with --transport msgq")
    msgq.add_argument(
        "--openpilot",
        type=Path,
        metavar="DIR",
        help=f"use this checkout's services, msgq and params (default on a comma device: {device.CHECKOUT})",
    )
    zmq = parser.add_argument_group("with --transport zmq")
    zmq.add_argument("--release", metavar="VERSION", help=RELEASE_HELP)
    zmq.add_argument("--peer", metavar="HOST", help="the host that sends frames and car state (default: 127.0.0.1)")
    zmq.add_argument("--bind", metavar="ADDRESS", help="the local address to publish on (default: 127.0.0.1)")
    zmq.add_argument("--ipc-dir", type=Path, metavar="DIR", help="use Unix sockets in this folder, not TCP")
    add_camera_arguments(parser)
    add_backend_arguments(parser)


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, metavar="BUNDLE", help="the bundle to run (default: the shipped one)")
    parser.add_argument(
        "--allow-simulation-only",
        action="store_true",
        help="let a simulation-only bundle control an openpilot",
    )


def check_fit_for_control(bundle: "Bundle", allow_simulation_only: bool) -> None:
    if bundle.manifest.simulation_only and not allow_simulation_only:
        raise InputError(
            f"{bundle.path} is {bundle.manifest.control_status}. So it may not control a car. "
            "Run it with --shadow or, away from public roads, add --allow-simulation-only"
        )


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    signals = _collect_signals()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    args.openpilot = args.openpilot or _device_checkout(args)
    release = _join_release(args)

    from selfdrive_e2e.bundle import load_bundle
    from selfdrive_e2e.driver import Driver
    from selfdrive_e2e.firmware_shims.daemon_process import READY
    from selfdrive_e2e.firmware_shims.ring_pages import page_in_rings
    from selfdrive_e2e.loop import run_loop

    # All that can be refused comes before the bus: opening a msgq publisher displaces the process that had it.
    bundle = load_bundle(args.model)
    if args.shadow is None and (_names_openpilot(args) or device.on_comma_device()):
        check_fit_for_control(bundle, args.allow_simulation_only)
    driver = Driver(bundle, backend=open_backend(args, bundle))
    with ExitStack() as stack:
        if not signals:
            endpoints = _endpoints(args, release)
            cameras = open_cameras(args, stack, endpoints, rate_hz=bundle.manifest.rate_hz, release=release)
            link = _open_link(args, stack, endpoints, release, bundle)
            if args.transport == "msgq":
                page_in_rings()
            gc.freeze()  # a collection, and the exit, then walk only what the loop itself has made
            # Last, so that the threads which decode and receive do not inherit one core.
            if args.realtime is not None:
                run_in_real_time(args.realtime)
            elif args.shadow is not None and args.transport == "msgq":
                give_way()
            _log.info("%s %s with %s", READY, args.transport, bundle.path)
            run_loop(
                driver,
                cameras,
                link,
                link,
                camera_timeout_s=args.camera_timeout_s,
                stopped=lambda: bool(signals),
                guarded=True,
            )
    _log.info("%s: stopped", signals[0].name)
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    if not _MIN_TIMEOUT_S <= args.camera_timeout_s <= _MAX_TIMEOUT_S:
        raise InputError(f"--camera-timeout-s must be between {_MIN_TIMEOUT_S:g} and {_MAX_TIMEOUT_S:g}")
    if args.transport == "msgq" and (args.peer or args.bind or args.ipc_dir):
        raise InputError("--peer, --bind and --ipc-dir need --transport zmq")
    if args.transport == "msgq" and args.release is not None:
        raise InputError("--release needs --transport zmq; on msgq, --openpilot DIR finds the release")
    if args.transport == "zmq" and args.openpilot:
        raise InputError("--openpilot needs --transport msgq; on ZMQ, give --release")
    if sys.platform != "linux" and (args.transport == "msgq" or args.realtime is not None):
        raise InputError("--transport msgq and --realtime need Linux")
    if args.realtime is not None and not 0 <= args.realtime <= MAX_CORE:
        raise InputError(f"--realtime takes a core's number, from 0 to {MAX_CORE}")
    if args.shadow and args.bind:
        raise InputError("--shadow publishes nothing, so it takes no --bind")
    if args.shadow and args.webcam:
        raise InputError("--shadow needs the stock model's own frames, not --webcam")
    if args.ipc_dir and (args.peer or args.bind):
        raise InputError("--ipc-dir uses no network, so it cannot go with --peer or --bind")
    if args.ipc_dir and not args.ipc_dir.is_dir():
        raise InputError(f"--ipc-dir {args.ipc_dir} is not a folder")


def _collect_signals() -> list[signal.Signals]:
    received: list[signal.Signals] = []
    for number in (signal.SIGTERM, signal.SIGINT):  # systemd's, and the manager's
        signal.signal(number, lambda caught, _: received.append(signal.Signals(caught)))
        signal.siginterrupt(number, False)  # VisionIPC aborts on an interrupted system call
    return received


def _names_openpilot(args: argparse.Namespace) -> bool:
    """Whether the other end is said to be openpilot itself, and not a simulator or a test bench."""
    return args.openpilot is not None or args.release is not None


def _device_checkout(args: argparse.Namespace) -> Path | None:
    """On a comma device, the rings outside any `OPENPILOT_PREFIX` are openpilot's, and so need its names and msgq."""
    shares_rings = args.transport == "msgq" and "OPENPILOT_PREFIX" not in os.environ
    return device.CHECKOUT if shares_rings and device.on_comma_device() and device.CHECKOUT.exists() else None


def _join_release(args: argparse.Namespace) -> Release:
    if args.openpilot is None:
        release = DEFAULT_RELEASE if args.release is None else find_release(args.release)
    else:
        from selfdrive_e2e.firmware_shims.checkout import load_msgq, release_of

        root = args.openpilot.resolve()
        release = release_of(root)
        load_msgq(root)
        _log.info("openpilot %s in %s", release.version, root)
    if renamed := [f"{name} is {release.wire_name(name)}" for name in release.subscribed if name in release.renamed]:
        _log.info("in this openpilot, %s", ", ".join(renamed))  # faults are worded with our names
    return release


def _endpoints(args: argparse.Namespace, release: Release) -> "Endpoints | None":
    """Where the car is on ZMQ. None means msgq, which is checked now because the cameras open rings too."""
    if args.transport == "msgq":
        from selfdrive_e2e.firmware_shims.msgq_transport import prepare_rings

        prepare_rings(release)
        return None
    from selfdrive_e2e.firmware_shims.zmq_transport import LOOPBACK, Endpoints

    return Endpoints(args.bind or LOOPBACK, args.peer or LOOPBACK, args.ipc_dir, release)


def _open_link(
    args: argparse.Namespace, stack: ExitStack, endpoints: "Endpoints | None", release: Release, bundle: "Bundle"
) -> "OpenpilotLink":
    from selfdrive_e2e.firmware_shims.link import OpenpilotLink

    bus = stack.enter_context(closing(_open_bus(endpoints, release, shadow=args.shadow is not None)))
    if args.openpilot:
        from selfdrive_e2e.firmware_shims.stored_params import StoredCarParams, param_path

        bus = StoredCarParams(bus, param_path("CarParams"))
    if args.shadow is None:
        if warning := bundle.manifest.control_warning:
            _log.warning("%s", warning)
        return OpenpilotLink(bus, drawable_blanks=_names_openpilot(args))
    from selfdrive_e2e.firmware_shims.shadow.comparison import ShadowLink
    from selfdrive_e2e.firmware_shims.shadow.record import Header, Recorder

    recorder = stack.enter_context(closing(Recorder(args.shadow, Header.of(bundle, release))))
    _log.info("shadow mode: publishing nothing, and recording in %s", args.shadow)
    return stack.enter_context(closing(ShadowLink(bus, release, recorder.add)))


def _open_bus(endpoints: "Endpoints | None", release: Release, *, shadow: bool) -> "Bus":
    from selfdrive_e2e.firmware_shims.services import PUBLISHED, STOCK_MODEL

    publishes, subscribes = ((), (*release.subscribed, STOCK_MODEL)) if shadow else (PUBLISHED, release.subscribed)
    if endpoints is not None:
        from selfdrive_e2e.firmware_shims.zmq_transport import ZmqBus

        return ZmqBus(endpoints, publishes, subscribes)
    from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus
    from selfdrive_e2e.firmware_shims.ring_tap import TapBus

    return TapBus(subscribes, release) if shadow else MsgqBus(publishes, subscribes, release)
