"""An openpilot checkout, of any release or fork: what its source says of the wire, and the msgq it was built with."""

import importlib.util
import math
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.releases import (
    DEFAULT_RELEASE,
    RELEASES,
    SHRINKING_BRIDGE,
    UNIFORM_RING_BYTES,
    VERSION_PATTERN,
    Release,
)
from selfdrive_e2e.firmware_shims.schema_match import SchemaMatch, match_schema, ordinal_of
from selfdrive_e2e.firmware_shims.service_list import ServiceList, read_service_list
from selfdrive_e2e.firmware_shims.services import FIRST_PORT, FNV_OFFSET, PUBLISHED, SUBSCRIBED, VIDEO
from selfdrive_e2e.firmware_shims.sources import optional_text, read_source

# Not the daemon's, but those that the processes around it exchange, which later releases also rename.
_OTHER_ORDINALS = {
    "roadEncodeIdx": 15,
    "liveParameters": 61,
    "driverCameraState": 70,
    "wideRoadCameraState": 74,
    "liveTorqueParameters": 94,
    "livePose": 129,
    "liveTracks": 131,
}


@dataclass(frozen=True, kw_only=True)
class Checkout(Release):
    root: Path  # the manager's working folder, and what goes on PYTHONPATH
    package_root: Path  # holds cereal/, selfdrive/ and system/: the root up to 0.11.1, and root/openpilot since
    ring_sizes: Mapping[str, int] = field(hash=False)  # of all its services, by its own names

    def ring_bytes(self, service: str) -> int:
        return self.ring_sizes[self.wire_name(service)]


def release_of(root: Path) -> Checkout:
    """Refuses a tree with which the daemon would exchange wrong messages, or none. None of its code is run."""
    package_root = _package_root(root)
    cereal, msgq = package_root / "cereal", find_package(root, "msgq")
    version = _version(package_root)
    services = read_service_list(cereal / "services.py")
    schema = _schema(root, cereal)
    names, faults = _services(services, schema)
    sizes = _ring_sizes(services, msgq)
    faults |= {s: f"{cereal / 'services.py'} gives {names[s]} no ring size" for s in names if names[s] not in sizes}
    if fatal := [*schema.envelope.conflicts, *(fault for s, fault in faults.items() if s not in VIDEO)]:
        raise InputError(f"openpilot {version} in {root} does not match what the daemon exchanges: {'; '.join(fatal)}")
    names |= {s: schema.names[n] for s, n in _OTHER_ORDINALS.items() if schema.names.get(n) in sizes}
    return Checkout(
        version,
        sized_rings=services.sized,
        ring_prefix=_ring_prefix(msgq, services),
        live_delay="liveDelay" in names,
        action_accel="desiredAcceleration" not in schema.members["modelV2"].absent,
        bridge_fault="; ".join(faults.values()) or _bridge_fault(cereal / "messaging", msgq, services),
        renamed={service: name for service, name in names.items() if name != service},
        streams=_streams(cereal, msgq),
        root=root,
        package_root=package_root,
        ring_sizes=sizes,
    )


def find_package(root: Path, name: str) -> Path:
    """The folder of a submodule's package. After 0.11.1, only a device that has started openpilot has the link."""
    places = [root / name, root / f"{name}_repo" / name, *sorted(root.glob(f".venv/lib/*/site-packages/{name}"))]
    return next((place for place in places if (place / "__init__.py").is_file()), places[1])


def load_msgq(root: Path) -> None:
    """Make `import msgq` mean the checkout's build. Only that one has camerad's buffer layout and ring names."""
    package = find_package(root, "msgq") / "__init__.py"
    if not package.is_file():
        raise InputError(f"{root} has no msgq: fetch its submodules and build it")
    if "msgq" in sys.modules:
        raise RuntimeError("another msgq has already been imported")
    spec = importlib.util.spec_from_file_location("msgq", package)
    assert spec is not None and spec.loader is not None
    sys.modules["msgq"] = module = importlib.util.module_from_spec(spec)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # all that Cython does about another Python's extension
            spec.loader.exec_module(module)
            importlib.import_module("msgq.visionipc")
    except (ImportError, RuntimeWarning, ValueError) as error:  # ValueError: built for another NumPy
        python = f"Python {sys.version_info.major}.{sys.version_info.minor}"
        raise InputError(
            f"{python} cannot load {package.parent} ({error}). "
            "Build openpilot, and install selfdrive-e2e with the version of Python that runs it"
        ) from error


def _package_root(root: Path) -> Path:
    nested = root / "openpilot"
    if (nested / "cereal" / "services.py").is_file() and not (nested / "cereal").is_symlink():
        return nested
    if not (root / "cereal" / "services.py").is_file():
        raise InputError(f"{root} is not an openpilot checkout: it has no cereal/services.py, nor one under openpilot/")
    if root.name == "openpilot" and (root / "__init__.py").is_file() and (root.parent / "launch_env.sh").is_file():
        raise InputError(f"{root} is the package inside a checkout: give {root.parent}")
    return root


def _version(package_root: Path) -> str:
    header = optional_text(package_root / "common" / "version.h")
    version = re.search(rf'COMMA_VERSION\s+"({VERSION_PATTERN})', header)
    return version[1] if version else "unknown"


def _schema(root: Path, cereal: Path) -> SchemaMatch:
    folders = [find_package(root, "opendbc") / "car", cereal]  # where `import "/car.capnp"` looks
    needs_car = b'car.capnp"' in read_source(cereal / "log.capnp")
    if needs_car and not any((folder / "car.capnp").is_file() for folder in folders):
        raise InputError(f"{root} has no car.capnp: fetch its opendbc submodule")
    return match_schema(cereal / "log.capnp", [folder for folder in folders if folder.is_dir()])


def _services(services: ServiceList, schema: SchemaMatch) -> tuple[dict[str, str], dict[str, str]]:
    """The tree's name for each service that can be used, and what is wrong with each of the others.

    Upstream renames a service but keeps its ordinal, so the ordinal finds it.
    """
    ordinals = {name: ordinal for ordinal, name in schema.names.items()}
    names, faults = {}, {}
    for service in (*PUBLISHED, *SUBSCRIBED, *VIDEO):
        member = service
        if service == "driverMonitoringState" and schema.names.get(ordinal_of(service)) not in services.ring_sizes:
            member = "driverMonitoringStateV2"
        ordinal = ordinal_of(member)
        name, match = schema.names.get(ordinal, ""), schema.members.get(member)
        known_names = {release.wire_name(service) for release in RELEASES.values()}
        if moved := sorted(n for n in known_names if n in services.ring_sizes and ordinals.get(n, ordinal) != ordinal):
            faults[service] = f"{moved[0]} has ordinal {ordinals[moved[0]]}, not {ordinal}"
        elif match is None or name not in services.ring_sizes:
            if service != "liveDelay":
                faults[service] = f"it has no service {service}, under any name"
        elif service == "liveDelay" and name not in known_names and (match.conflicts or match.absent):
            continue  # a fork from before lagd has used the ordinal for something else
        elif service == "liveDelay" and match.absent:
            faults[service] = f"{name}.lateralDelay is missing"
        elif match.conflicts:
            faults[service] = ", ".join(match.conflicts[:3])
        else:
            names[service] = name
    return names, faults


def _ring_sizes(services: ServiceList, msgq: Path) -> dict[str, int]:
    if services.sized:
        return {name: size for name, size in services.ring_sizes.items() if size}
    define = re.search(r"DEFAULT_SEGMENT_SIZE\s+\((\d{1,9}(?: \* \d{1,9}){0,3})\)", optional_text(msgq / "msgq.h"))
    size = math.prod(map(int, define[1].split("*"))) if define else UNIFORM_RING_BYTES
    return dict.fromkeys(services.ring_sizes, size)


def _ring_prefix(msgq: Path, services: ServiceList) -> str:
    """Upstream added the prefix on the day that it sized the rings. A wrong guess is caught by `prepare_rings`."""
    path = re.search(r'"/dev/shm/(\w*)"', optional_text(msgq / "msgq.cc"))
    return path[1] if path else DEFAULT_RELEASE.ring_prefix * services.sized


def _streams(cereal: Path, msgq: Path) -> tuple[int, int]:
    """From an enum: cereal's in Python after 0.11.1, and before that msgq's in C++."""
    for path in (cereal / "visionipc.py", msgq / "visionipc" / "visionbuf.h"):
        numbers, number = {}, -1
        for name, value in re.findall(r"(?m)^\s*VISION_STREAM_(\w+)(?: *= *(\d{1,9}))?", optional_text(path)):
            number = numbers[name] = int(value) if value else number + 1
        if numbers:
            narrow, wide = numbers.get("NARROW_ROAD", numbers.get("ROAD")), numbers.get("WIDE_ROAD")
            if narrow is None or wide is None:
                raise InputError(f"{path} names no stream for the {'narrow' if narrow is None else 'wide'} road camera")
            return narrow, wide
    return DEFAULT_RELEASE.streams


def _bridge_fault(messaging: Path, msgq: Path, services: ServiceList) -> str:
    bridge = [optional_text(messaging / name) for name in ("bridge.cc", "msgq_to_zmq.cc")]
    if services.sized and any(source and "queue_size" not in source for source in bridge):
        return SHRINKING_BRIDGE
    sockets = (optional_text(messaging / "bridge_zmq.cc") or optional_text(msgq / "impl_zmq.cc")).lower()
    if sockets and not (f"{FNV_OFFSET:x}" in sockets and str(FIRST_PORT) in sockets):
        return "its bridge does not take a service's port from the hash of its name that the daemon uses"
    return ""
