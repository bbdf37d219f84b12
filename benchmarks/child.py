"""A benchmark's child process, which is silent unless it fails."""

import subprocess
from collections.abc import Sequence
from pathlib import Path

from selfdrive_e2e.errors import InputError


def run_child(command: Sequence[str], folder: Path | None, what: str, variables: dict[str, str] | None = None) -> None:
    child = subprocess.run(
        command, cwd=folder, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )
    if child.returncode:
        last_words = child.stderr.strip().rpartition("\n")[2]
        raise InputError(f"{what} ended with status {child.returncode}: {last_words}")
