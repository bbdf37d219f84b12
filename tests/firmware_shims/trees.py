"""A small tree with the shape of an openpilot checkout, and the few things in it that the launcher reads."""

import shutil
import uuid
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from selfdrive_e2e.firmware_shims import schema
from selfdrive_e2e.firmware_shims.checkout import find_package
from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED, VIDEO

CONFIG = "system/manager/process_config.py"
RENAMED_IN_0_11_2 = {
    "liveCalibration": "extrinsicsCalibration",
    "liveDelay": "lateralDelay",
    "roadCameraState": "narrowRoadCameraState",
    "roadEncodeData": "narrowRoadEncodeData",
}

_PROCESS_CONFIG = """\
from types import SimpleNamespace


class NativeProcess:
  def __init__(self, name, cwd, cmdline, should_run):
    self.name, self.cwd, self.cmdline, self.should_run, self.enabled = name, cwd, cmdline, should_run, True

  def get_process_state_msg(self):
    return SimpleNamespace(name=self.name, shouldBeRunning=True)


managed_processes = {
  p.name: p for p in [NativeProcess("modeld", "m", ["./stock"], "onroad"), NativeProcess("bridge", "b", [], "never")]
}
"""
_QUEUE_SIZES = """\
class QueueSize:
  BIG = 10 * 1024 * 1024
  SMALL = 250 * 1024

class Service:
  def __init__(self, logged, rate, decimation=None, queue_size=QueueSize.SMALL): ...

"""
_TRAP = "raise SystemExit('code of the checkout was run')\n"


def write_tree(root, version="0.11.1", *, sized_rings=True, without=(), renamed=None, nested=False):
    """Its schema is ours, but for `renamed`; its msgq is the installed one. `nested` is the layout since 0.11.2."""
    renamed = renamed or {}
    rows = {name: "(True, 20.)" for name in (*PUBLISHED, *SUBSCRIBED, *VIDEO) if name not in without}
    if sized_rings:
        rows |= {name: "(True, 20., None, QueueSize.BIG)" for name in ("modelV2", *VIDEO) if name in rows}
    services = ",\n".join(f"{renamed.get(name, name)!r}: {row}" for name, row in rows.items())
    log = Path(schema.__file__).with_name("wire.capnp").read_text()
    for old, new in renamed.items():
        log = log.replace(f" {old} @", f" {new} @")
    package = root / "openpilot" if nested else root
    write_files(
        package,
        {
            "common/version.h": f'#define COMMA_VERSION "{version}"\n',
            "cereal/__init__.py": _TRAP,
            "cereal/services.py": _TRAP + _QUEUE_SIZES * sized_rings + f"_services: dict = {{{services}}}\n",
            "cereal/log.capnp": log,
            "cereal/messaging/bridge": "",
            CONFIG: _PROCESS_CONFIG,
        },
    )
    write_files(root, {"numpy.py": _TRAP, "capnp.py": _TRAP})
    (package / "cereal/messaging/bridge").chmod(0o755)
    if msgq := find_spec("msgq"):
        link = root / "msgq_repo/msgq" if nested else root / "msgq"
        link.parent.mkdir(exist_ok=True)
        link.symlink_to(Path(msgq.origin).parent)
    return root


def write_later_tree(root, version="0.11.2", **renamed):
    return write_tree(root, version, nested=True, renamed=RENAMED_IN_0_11_2 | renamed)


def write_files(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def managed_processes(root):
    names = {}
    exec(next(path for path in (root / CONFIG, root / "openpilot" / CONFIG) if path.exists()).read_bytes(), names)
    return names["managed_processes"]


def schema_imports(checkout):
    return [str(find_package(checkout.root, "opendbc") / "car")]


def snapshot(root):
    """Every path, with its mode, owner and bytes."""
    return {
        path: (path.lstat().st_mode, path.lstat().st_uid, path.is_file() and path.read_bytes())
        for path in root.rglob("*")
    }


@contextmanager
def own_rings(monkeypatch):
    """An `OPENPILOT_PREFIX` that nothing else uses. Yields it."""
    prefix = f"sde2e{uuid.uuid4().hex[:12]}"
    monkeypatch.setenv("OPENPILOT_PREFIX", prefix)
    try:
        yield prefix
    finally:
        for folder in (f"/dev/shm/msgq_{prefix}", f"/dev/shm/{prefix}"):
            shutil.rmtree(folder, ignore_errors=True)
        Path(f"/tmp/{prefix}_visionipc_camerad").unlink(missing_ok=True)
