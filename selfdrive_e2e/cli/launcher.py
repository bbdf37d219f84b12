"""`selfdrive-e2e launcher`: have openpilot's manager, or systemd, start the daemon."""

import argparse
import ipaddress
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from selfdrive_e2e.cli.backend_options import add_backend_arguments, open_backend
from selfdrive_e2e.cli.camera_options import add_camera_arguments
from selfdrive_e2e.cli.daemon import RELEASE_HELP, add_model_arguments, check_fit_for_control
from selfdrive_e2e.cli.shadow import default_record_folder
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims import device
from selfdrive_e2e.firmware_shims.releases import Release, describe_release, find_release
from selfdrive_e2e.firmware_shims.scheduling import MODELD_CORE

if TYPE_CHECKING:
    from selfdrive_e2e.bundle import Bundle
    from selfdrive_e2e.firmware_shims.checkout import Checkout
    from selfdrive_e2e.firmware_shims.launcher.manager_config import ManagerConfig

# The manager puts openpilot's tree on PYTHONPATH and starts us inside it. -E and -P keep both off our path.
_PYTHON = (sys.executable, "-E", "-P")
_DAEMON = (*_PYTHON, "-m", "selfdrive_e2e", "daemon")
_LOAD_MSGQ = """
import pathlib, sys
from selfdrive_e2e.firmware_shims.checkout import load_msgq
load_msgq(pathlib.Path(sys.argv[1]))
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    install, undo, status, release, unit = (
        actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for name, summary in (
            ("install", "have openpilot's manager start the daemon"),
            ("undo", "put openpilot back as it was"),
            ("status", "show what is installed"),
            ("release", "check the checkout, and print what a companion computer takes as --release"),
            ("unit", "print a systemd unit for a companion computer"),
        )
    )
    for action in (install, undo, status, release):
        action.add_argument(
            "--openpilot", type=Path, default=device.CHECKOUT, metavar="DIR", help="default: %(default)s"
        )
    for action in (install, undo):
        action.add_argument("--dry-run", action="store_true", help="check, and print the change without making it")
    install.add_argument("--companion", metavar="ADDRESS", help="start the bridges to the daemon at this IPv4 address")
    unit.add_argument("--release", required=True, metavar="VERSION", help=RELEASE_HELP)
    unit.add_argument("--peer", required=True, metavar="ADDRESS", help="the device's IPv4 address")
    unit.add_argument("--bind", metavar="ADDRESS", help="with --control: this computer's address on the link")
    for action, core in ((install, str(MODELD_CORE)), (unit, "the last")):
        mode = action.add_mutually_exclusive_group(required=True)
        mode.add_argument("--shadow", nargs="?", const="", metavar="DIR", help="only record, beside the stock model")
        mode.add_argument("--control", action="store_true", help="replace the stock model")
        action.add_argument("--realtime", type=int, metavar="CORE", help=f"with --control: the core (default: {core})")
        add_model_arguments(action)
        add_backend_arguments(action)
    add_camera_arguments(unit)


def run(args: argparse.Namespace) -> int:
    if sys.platform != "linux":
        raise InputError("the launcher needs Linux")
    if args.action == "unit":
        print(_unit(args), end="")
        return 0
    from selfdrive_e2e.firmware_shims.checkout import release_of
    from selfdrive_e2e.firmware_shims.launcher.manager_config import ManagerConfig

    if args.action == "release":
        checkout = release_of(args.openpilot.resolve())
        _check_bridge(checkout)
        print(describe_release(checkout))
        return 0
    config = ManagerConfig.of(args.openpilot)
    stock, code = config.split()
    if args.action == "status":
        print(f"Installed in {config.path}:\n{code}" if code else f"Not installed in {config.path}\n", end="")
    elif args.action == "undo":
        _change(config, stock, args.dry_run, done="Removed from", unchanged="Not installed in")
    else:
        content = config.installed(_processes(args, release_of(args.openpilot.resolve()), config.models()))
        _change(config, content, args.dry_run, done="Installed in", unchanged="Already installed in")
        _warn_of_updater()
    return 0


def _change(config: "ManagerConfig", content: bytes, dry_run: bool, *, done: str, unchanged: str) -> None:
    if content == config.content:
        print(f"{unchanged} {config.path}")
    elif dry_run:
        print(f"{config.difference(content)}\nDry run: nothing was changed")
    else:
        config.replace(content)
        print(f"{done} {config.path}. It takes effect when openpilot is restarted")


def _processes(args: argparse.Namespace, checkout: "Checkout", models: list[str]) -> str:
    from selfdrive_e2e.firmware_shims.launcher.processes import bridge_folder, bridge_processes, daemon_processes

    root = checkout.root
    if args.companion is not None:
        given = _repeated(args, add_model_arguments, add_backend_arguments)
        if given or args.shadow or args.realtime is not None:
            raise InputError("with --companion the daemon runs there: give its flags and folder to `launcher unit`")
        _check_bridge(checkout)
        if not os.access(bridge := root / bridge_folder(checkout) / "bridge", os.X_OK):
            raise InputError(f"{bridge} has not been built")
        companion = _address(args.companion, "--companion")
        _warn_before_control(args, None, checkout)
        print(f"On the companion, give `launcher unit` --release {describe_release(checkout)}", file=sys.stderr)
        return bridge_processes(checkout, companion, models, shadow=not args.control)
    # On a device only /data outlasts a reboot, and an update replaces the checkout: so the record goes beside it.
    mode = _mode(args, root.parent / "selfdrive-e2e-shadow", MODELD_CORE)
    bundle = _checked_bundle(args)
    _warn_before_control(args, bundle, checkout)
    _check_msgq(root)
    if not args.dry_run:  # opening one may build and store an engine
        open_backend(args, bundle)
    flags = _repeated(args, add_model_arguments, add_backend_arguments)
    command = [*_DAEMON, "--transport=msgq", "--openpilot=.", mode, *flags]
    return daemon_processes(command, models, shadow=not args.control)


def _unit(args: argparse.Namespace) -> str:
    from selfdrive_e2e.firmware_shims.launcher.systemd import unit_text

    release = find_release(args.release)
    _check_bridge(release)
    if args.control != (args.bind is not None):
        raise InputError("--control needs --bind, and --shadow publishes nothing, so takes none")
    if args.webcam and not args.control:
        raise InputError("--shadow needs the stock model's own frames, not --webcam")
    link = [f"--release={describe_release(release)}", f"--peer={_address(args.peer, '--peer')}"]
    link += [f"--bind={_address(args.bind, '--bind')}"] if args.control else []
    mode = _mode(args, default_record_folder(), max(os.sched_getaffinity(0)))
    _warn_before_control(args, _checked_bundle(args), None)
    flags = _repeated(args, add_model_arguments, add_backend_arguments, add_camera_arguments)
    return unit_text([*_DAEMON, "--transport=zmq", *link, mode, *flags], os.getuid(), shadow=not args.control)


def _mode(args: argparse.Namespace, default_folder: Path, default_core: int) -> str:
    if not args.control:
        if args.realtime is not None or args.allow_simulation_only:
            raise InputError("--realtime and --allow-simulation-only need --control")
        folder = Path(args.shadow or default_folder).absolute()
        existing = next(path for path in (folder, *folder.parents) if path.exists())
        if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
            raise InputError(f"cannot record in {folder}: {existing} is not a folder that can be written")
        return f"--shadow={folder}"
    core = default_core if args.realtime is None else args.realtime
    if core < 0:
        raise InputError("--realtime takes a core's number, from 0")
    return f"--realtime={core}"


def _checked_bundle(args: argparse.Namespace) -> "Bundle":
    from selfdrive_e2e.bundle import load_bundle

    bundle = load_bundle(args.model)
    if args.control:
        if bundle.manifest.modeld and bundle.manifest.simulation_only:  # a wrong conversion looks like a proven model
            raise InputError(
                f"{bundle.path} is {bundle.manifest.control_status}. No flag gives it control before that; "
                "--shadow needs no pass"
            )
        check_fit_for_control(bundle, args.allow_simulation_only)
    settings = "".join(f"\n  {setting}" for setting in bundle.manifest.validation) or " nothing"
    print(f"Trained on: {bundle.manifest.trained_on}\nValidated on:{settings}", file=sys.stderr)
    print(f"Status: {bundle.manifest.control_status}", file=sys.stderr)
    return bundle


def _warn_before_control(args: argparse.Namespace, bundle: "Bundle | None", checkout: "Checkout | None") -> None:
    """With a companion, the device has no bundle to look at, and the companion no checkout."""
    from selfdrive_e2e.firmware_shims.launcher.cautions import cautions

    if args.control:
        for caution in cautions(bundle.manifest if bundle else None, checkout):
            print(f"Warning: {caution}", file=sys.stderr)


def _repeated(args: argparse.Namespace, *groups: Callable[[argparse.ArgumentParser], None]) -> list[str]:
    """The flags of these groups that were given, as the daemon must be given them from another folder."""

    def word(value: object) -> str:
        return str(value.absolute() if isinstance(value, Path) else value)

    parser = argparse.ArgumentParser()
    for add in groups:
        add(parser)
    words = []
    for name, default in vars(parser.parse_args([])).items():
        flag, value = "--" + name.replace("_", "-"), getattr(args, name)
        if isinstance(value, list):
            words += [flag, *map(word, value)]
        elif value != default:
            words.append(flag if value is True else f"{flag}={word(value)}")
    return words


def _address(text: str, flag: str) -> str:
    try:
        address = ipaddress.IPv4Address(text.strip())
    except ValueError as error:
        raise InputError(f"{flag} takes an IPv4 address, not {text!r}") from error
    if address.is_unspecified:
        raise InputError(f"{flag} takes the address of one end of the link, not {address}")
    return str(address)


def _check_bridge(release: Release) -> None:
    if release.bridge_fault:
        raise InputError(f"openpilot {release.version} cannot serve a companion: {release.bridge_fault}")


def _check_msgq(root: Path) -> None:
    """As the manager would start us, and in another process, because an extension for another Python may crash."""
    command = [*_PYTHON, "-B", "-c", _LOAD_MSGQ, str(root)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode:
        last_words = result.stderr.strip().rpartition("\n")[2].partition(": ")[2] or f"status {result.returncode}"
        raise InputError(f"the daemon could not use openpilot's msgq: {last_words}")


def _warn_of_updater() -> None:
    from selfdrive_e2e.firmware_shims.stored_params import param_path

    switch = param_path("DisableUpdates")
    if not switch.is_file() or switch.read_bytes() != b"1":
        print(
            f"openpilot's updater brings back the stock model without notice. To stop it: printf 1 > {switch}",
            file=sys.stderr,
        )
