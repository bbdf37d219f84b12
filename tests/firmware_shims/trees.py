"""A small tree with the shape of an openpilot checkout, and the few things in it that the launcher reads."""

import shutil
import uuid
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from selfdrive_e2e.firmware_shims.services import PUBLISHED, SUBSCRIBED

CONFIG = "system/manager/process_config.py"

_PROCESS_CONFIG = """\
from types import SimpleNamespace


class NativeProcess:
  def __init__(self, name, cwd, cmdline, should_run):
    self.name, self.cwd, self.cmdline, self.should_run = name, cwd, cmdline, should_run

  def get_process_state_msg(self):
    return SimpleNamespace(name=self.name, shouldBeRunning=True)


managed_processes = {
  p.name: p for p in [NativeProcess("modeld", "m", ["./stock"], "onroad"), NativeProcess("bridge", "b", [], "never")]
}
"""
_QUEUE_SIZES = "class QueueSize:\n  BIG = 10 * 1024 * 1024\n  SMALL = 250 * 1024\n"


def write_tree(root, version="0.11.1", *, sized_rings=True, without=()):
    """Its msgq is the installed one."""
    rows = {name: "(True, 20.)" for name in (*PUBLISHED, *SUBSCRIBED) if name not in without}
    if sized_rings:
        rows["modelV2"] = "(True, 20., None, QueueSize.BIG)"
    services = "_services: dict = {" + ", ".join(f"{name!r}: {row}" for name, row in rows.items()) + "}\n"
    files = {
        "common/version.h": f'#define COMMA_VERSION "{version}"\n',
        "cereal/services.py": _QUEUE_SIZES * sized_rings + services,
        "cereal/messaging/bridge": "",
        CONFIG: _PROCESS_CONFIG,
        "numpy.py": "raise SystemExit('the daemon imported from the checkout')\n",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    (root / "cereal/messaging/bridge").chmod(0o755)
    if msgq := find_spec("msgq"):
        (root / "msgq").symlink_to(Path(msgq.origin).parent)
    return root


def managed_processes(root):
    names = {}
    exec((root / CONFIG).read_bytes(), names)
    return names["managed_processes"]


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
