"""Fail unless an environment holds the very lower bounds of pyproject.toml: a resolver raises one without a word.

python lower_bounds.py PYTHON GROUP...    where a group is build-system, dependencies or the name of an extra
"""

import json
import subprocess
import sys
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

PROJECT = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())
GROUPS = {
    "build-system": PROJECT["build-system"]["requires"],
    "dependencies": PROJECT["project"]["dependencies"],
    **PROJECT["project"]["optional-dependencies"],
}


def problems(requirements: Iterable[Requirement], installed: dict[str, str]) -> Iterator[str]:
    for requirement in requirements:
        if requirement.name == PROJECT["project"]["name"] or (requirement.marker and not requirement.marker.evaluate()):
            continue
        bounds = [Version(clause.version) for clause in requirement.specifier if clause.operator == ">="]
        version = installed.get(canonicalize_name(requirement.name))
        if not bounds:
            yield f"{requirement} has no lower bound"
        elif version is None or _three_parts(Version(version)) != _three_parts(max(bounds)):
            yield f"{requirement} is not run at its lower bound, but at {version}"


def _three_parts(version: Version) -> tuple[int, int, int]:
    """OpenCV's fourth part numbers its builds."""
    return version.major, version.minor, version.micro


if __name__ == "__main__":
    python, *groups = sys.argv[1:]
    listing = subprocess.check_output(["uv", "pip", "list", "--quiet", "--format=json", "--python", python])
    versions = {str(canonicalize_name(package["name"])): package["version"] for package in json.loads(listing)}
    wanted = [Requirement(line) for group in groups for line in GROUPS[group]]
    sys.exit("\n".join(f"error: {problem}" for problem in problems(wanted, versions)) or None)
