"""An openpilot checkout: which release it is, and the msgq that it was built with."""

import ast
import importlib.util
import math
import re
import sys
import warnings
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.releases import UNIFORM_RING_BYTES, Release, find_release
from selfdrive_e2e.firmware_shims.services import PUBLISHED

MAX_SOURCE_BYTES = 2**20
_VERSION_FILES = ("common/version.h", "openpilot/common/version.h")  # the tree moved after 0.11.1


def release_of(root: Path) -> Release:
    """The checkout's release, once its list of services is seen to agree with ours. None of its code is run.

    The number alone is not enough: forks and development trees carry a release's number with other rings.
    """
    header = next((root / name for name in _VERSION_FILES if (root / name).is_file()), None)
    if header is None:
        raise InputError(f"{root} is not an openpilot checkout: it has no {_VERSION_FILES[0]}")
    version = re.search(r'COMMA_VERSION\s+"([^"\n]{1,64})"', read_source(header).decode(errors="replace"))
    if version is None:
        raise InputError(f"{header} names no version")
    release = find_release(version[1])
    sizes = _ring_sizes(root / "cereal" / "services.py")
    for service in (*PUBLISHED, *release.subscribed):
        if sizes.get(service) != release.ring_bytes(service):
            found = f"a ring of {sizes[service]} bytes for {service}" if service in sizes else f"no service {service}"
            raise InputError(f"{root} calls itself openpilot {release.version}, but unlike that release has {found}")
    return release


def load_msgq(root: Path) -> None:
    """Make `import msgq` mean the checkout's build. Only that one has camerad's buffer layout and ring names."""
    package = root / "msgq" / "__init__.py"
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


def read_source(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is missing, or is not a file")
    if path.stat().st_size > MAX_SOURCE_BYTES:
        raise InputError(f"{path} is over {MAX_SOURCE_BYTES} bytes")
    return path.read_bytes()


def parse_source(source: bytes, path: Path) -> ast.Module:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{path} is not Python that can be read: {error}") from error


def _ring_sizes(path: Path) -> dict[str, int]:
    """Each service is `"name": (logged, rate, decimation, QueueSize.X)`, and may stop after the rate."""
    nodes = list(ast.walk(parse_source(read_source(path), path)))
    try:
        named = {
            f"QueueSize.{ast.unparse(member.targets[0])}": _product(member.value)
            for node in nodes
            if isinstance(node, ast.ClassDef) and node.name == "QueueSize"
            for member in node.body
            if isinstance(member, ast.Assign)
        }
        default = named["QueueSize.SMALL"] if named else UNIFORM_RING_BYTES
        return {
            str(key.value): named[ast.unparse(row.elts[3])] if len(row.elts) > 3 else default
            for node in nodes
            if isinstance(node, ast.Dict)
            for key, row in zip(node.keys, node.values, strict=True)
            if isinstance(key, ast.Constant) and isinstance(row, ast.Tuple)
        }
    except (KeyError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} gives its ring sizes in a way that no supported release does") from error


def _product(node: ast.expr) -> int:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return math.prod(map(_product, (node.left, node.right)))
    return int(ast.literal_eval(node))
