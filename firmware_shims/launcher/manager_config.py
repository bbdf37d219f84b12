"""Add one block to the end of the manager's `process_config.py`, and take it away again.

The block is the whole installation. So one rename installs or undoes it, there is no backup to lose, and whatever
resets the file leaves stock openpilot.
"""

import ast
import difflib
import fcntl
import hashlib
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing
from selfdrive_e2e.firmware_shims.sources import parse_source, read_source

BLOCK_VERSION = 1
_PLACES = ("openpilot/system/manager/process_config.py", "system/manager/process_config.py")  # since 0.11.2; before
_MODEL_PROCESS = re.compile(r"(\w+_)?modeld(_\w+)?", re.ASCII)  # as forks name theirs, but not dmonitoringmodeld
_MARK = b"# selfdrive-e2e launcher "
_BEGIN = b"\n" + _MARK + b"%d: begin. To remove: selfdrive-e2e launcher undo\n" % BLOCK_VERSION
_END = _MARK + b"%d: end. SHA-256 of all above: " % BLOCK_VERSION


@dataclass(frozen=True)
class ManagerConfig:
    """The file as it was read."""

    path: Path
    content: bytes

    @classmethod
    def of(cls, root: Path) -> "ManagerConfig":
        """Of any release, so that undo still works in a tree that has since become unsupported."""
        path = next((root / place for place in _PLACES if (root / place).exists()), None)
        if path is None:
            raise InputError(f"{root} is not an openpilot checkout: it has no {_PLACES[1]}, nor one under openpilot/")
        return cls(path.resolve(), read_source(path))

    def split(self) -> tuple[bytes, str]:
        """The file as it was before the launcher, and the block's code. Refuses if either was edited since."""
        if _MARK not in self.content:
            return self.content, ""
        stock, _, rest = self.content.partition(_BEGIN)
        code = rest.partition(_END)[0]
        if _with_block(stock, code) == self.content:
            return stock, code.decode(errors="replace")
        if set(re.findall(re.escape(_MARK) + rb"(\d+):", self.content)) - {b"%d" % BLOCK_VERSION}:
            raise InputError(f"{self.path} was changed by another version of the launcher; use that one")
        marked = [number for number, line in enumerate(self.content.splitlines(), 1) if _MARK in line]
        lines = f"lines {marked[0]} to {marked[-1]}" if len(marked) > 1 else f"the block at line {marked[0]}"
        raise InputError(
            f"{self.path} was edited after the launcher was installed, so it is left as it is. "
            f"To remove the launcher and keep the edits, delete {lines}"
        )

    def models(self) -> list[str]:
        """The processes that run a driving model. A fork may have several, and start the one that its user picked."""
        calls = (node for node in ast.walk(parse_source(self.split()[0], self.path)) if isinstance(node, ast.Call))
        names = (
            getattr(call.args[0], "value", None)
            for call in calls
            if call.args and isinstance(call.func, ast.Name) and call.func.id.endswith("Process")
        )
        return sorted({name for name in names if isinstance(name, str) and _MODEL_PROCESS.fullmatch(name)})

    def installed(self, code: str) -> bytes:
        """The content with `code` as its only block."""
        stock = self.split()[0]
        nodes = list(ast.walk(parse_source(stock, self.path)))
        names = {node.id for node in nodes if isinstance(node, ast.Name)}
        names |= {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
        if not ("modeld" in self.models() and {"managed_processes", "NativeProcess"} <= names):
            raise InputError(f"{self.path} does not start modeld from `managed_processes`, or has no NativeProcess")
        content = _with_block(stock, code.encode("ascii"))
        parse_source(content, self.path)  # a manager that cannot start leaves the device on an error screen
        return content

    def difference(self, content: bytes) -> str:
        before, after = (text.decode(errors="replace").splitlines() for text in (self.content, content))
        return "\n".join(difflib.unified_diff(before, after, str(self.path), str(self.path), lineterm=""))

    def replace(self, content: bytes) -> None:
        """All or nothing, with the same mode and owner, and on the disk before it returns."""
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            with replacing(self.path) as partial:
                partial.write_bytes(content)
                owner = self.path.stat()
                os.chown(partial, owner.st_uid, owner.st_gid)
                shutil.copystat(self.path, partial)
                os.utime(partial)  # Python and git notice a change by its time
                if read_source(self.path) != self.content:
                    raise InputError(f"{self.path} changed meanwhile, and is left as it is")
            os.fsync(folder)
        finally:
            os.close(folder)


def _with_block(stock: bytes, code: bytes) -> bytes:
    above = stock + _BEGIN + code
    return above + _END + hashlib.sha256(above).hexdigest().encode() + b"\n"
