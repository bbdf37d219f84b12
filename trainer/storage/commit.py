"""The git commit of the source that is running. setup.py runs this file too, so it imports nothing of ours."""

import os
import subprocess
from functools import cache
from pathlib import Path

STAMP = Path("trainer", "storage", "commit.txt")  # in a wheel or an sdist, which have no repository to ask


@cache
def running_commit() -> str | None:
    """As it was at the first call, since a checkout may change under a long run."""
    return source_commit(Path(__file__).resolve().parents[2])


def source_commit(root: Path) -> str | None:
    """40 hex digits, then `-dirty` if a tracked file differs. `root` holds `trainer/`. None if nothing says."""
    if (root / STAMP).is_file():
        return (root / STAMP).read_text("ascii").strip()
    try:
        commit = _git(root, "rev-parse", "HEAD")
        return f"{commit}-dirty" if _git(root, "status", "--porcelain", "--untracked-files=no") else commit
    except (OSError, subprocess.SubprocessError):
        return None


def _git(root: Path, *arguments: str) -> str:
    """Name the repository, or git would search the folders above for somebody else's."""
    command = ["git", "--no-optional-locks", "--git-dir=.git", "--work-tree=.", *arguments]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    result = subprocess.run(command, cwd=root, env=environment, capture_output=True, check=True, timeout=30)
    return result.stdout.decode(errors="replace").strip()
