"""Find the released checkpoints, which the wheel does not hold, or say how to get them."""

import json
import shlex
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from selfdrive_e2e.errors import InputError

RELEASED = Path("checkpoints", "small")


def released_checkpoint(name: str, flag: str) -> Path:
    """In the source folder: this one, the one that is installed editable, or the one that pip installed from."""
    file, origin = RELEASED / f"{name}.safetensors", _origin()
    roots = [Path(), Path(__file__).parents[2]]
    if "dir_info" in origin:
        roots.append(Path(unquote(urlsplit(origin["url"]).path)))
    for root in roots:
        if (root / file).is_file():
            return root / file
    how = "Download that one file from the project's repository, or clone it"
    if "vcs_info" in origin:
        clone = f"git clone {shlex.quote(origin['url'])} selfdrive-e2e"
        how = f"To get it, run: {clone} && git -C selfdrive-e2e checkout {origin['vcs_info']['commit_id']}"
    raise InputError(f"give {flag}: the trained one is {file} in the source folder, not installed. {how}")


def _origin() -> dict[str, Any]:
    """Where the installer says that this copy came from (PEP 610). Empty for a package index."""
    try:
        return json.loads(metadata.distribution("selfdrive-e2e").read_text("direct_url.json") or "{}")
    except metadata.PackageNotFoundError:
        return {}
