"""Start a private Ray on this machine, or join a cluster."""

import ipaddress
import logging
import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import Mock, patch

from selfdrive_e2e.errors import InputError

_OBJECT_STORE_BYTES = 512 << 20  # for a `paper` policy (113 MB), a few updates of it (51 MB each), and rollouts
_CONNECT_TIMEOUT_S = 10.0
SUPPORTED_RAY = "ray>=2.61,<2.62"  # as in pyproject.toml: the releases in which the private names below were checked


def is_cluster(address: str | None) -> bool:
    return address not in (None, "local")


def cluster_gpus() -> float:
    """Within a connection."""
    import ray

    return float(ray.cluster_resources().get("GPU", 0))


@contextmanager
def ray_connection(address: str | None, cpus: int) -> Iterator[None]:
    """With no `address`, or "local", Ray is started here with `cpus`. Within another connection it does nothing."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
        return
    address = address if is_cluster(address) else None
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address is None:  # a private Ray is told of no GPU, and its workers see those that this process does
        os.environ["RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO"] = "0"
    if address is None or _is_on_loopback(address):
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this makes Ray bind to loopback
    import ray  # it reads those settings now

    try:
        if address is None:
            _start_local(cpus)
        else:
            _join(address)
    except Exception as error:  # a start that times out raises nothing more specific
        doing = "start Ray" if address is None else f"join the Ray cluster at {address}"
        raise InputError(f"cannot {doing}: {error}") from error
    try:
        yield
    finally:
        ray.shutdown()


def _join(address: str) -> None:
    import ray

    with ExitStack() as patches:
        # Ray may have been imported before the setting was made, and would swap a loopback address for the host's.
        if os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") == "0":
            patches.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        ray.init(address, logging_level=logging.ERROR)


def _is_on_loopback(address: str) -> bool:
    """Also checks that something answers there: left to itself, Ray would go on trying for minutes."""
    if address == "auto" or "://" in address:  # Ray's own forms
        return False
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"--ray-address must be HOST:PORT, not {address!r}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_TIMEOUT_S) as connection:
            return ipaddress.ip_address(connection.getpeername()[0]).is_loopback
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot join the Ray cluster at {address}: {error}") from error


def _start_local(cpus: int) -> None:
    import ray

    def unsupported(cause: object) -> RuntimeError:
        return RuntimeError(
            f'Ray {ray.__version__} cannot be kept off the network ({cause}). Run: pip install "{SUPPORTED_RAY}"'
        )

    # Even with the dashboard and usage reports off, Ray's API server asks the cloud providers' metadata addresses
    # where it is running. Nothing here needs that server, and Ray has no option to leave it out.
    with ExitStack() as patches:
        for name, replacement in (
            ("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
            ("ray._private.services.start_api_server", no_api_server := Mock(return_value=("", None))),
        ):
            try:
                patches.enter_context(patch(name, replacement))
            except (AttributeError, ImportError):
                raise unsupported(f"it has no {name}") from None
        # torchrun and schedulers send SIGTERM to a whole process group, and the learner needs its actors to finish its
        # step and save. Ray's processes inherit this mask. They still end with this one.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        patches.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        ray.init(
            "local",
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            logging_level=logging.ERROR,
        )
    if not no_api_server.called:
        ray.shutdown()
        raise unsupported("it starts its API server in another way")
