"""A Ray whose private names have changed is refused. No Ray is started here: it would be an unpatched one."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from selfdrive_e2e.jobs.ray_connection import SUPPORTED_RAY

# In a process of its own, because Ray reads its settings once, when it is imported.
CONNECT = """
import sys, ray, ray._private.services
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.ray_connection import ray_connection
ray.init, ray.shutdown = lambda *_, **__: print("init"), lambda *_, **__: print("shutdown")
{change}
try:
    with ray_connection(None, 1):
        pass
except InputError as error:
    sys.exit(str(error))
"""


@pytest.mark.parametrize(
    ("change", "cause", "calls"),
    [
        ("del ray._private.services.start_api_server", "it has no ray._private.services.start_api_server", []),
        ("del ray._private.ray_constants.ENABLE_RAY_CLUSTER", "it has no ray._private.ray_constants.ENABLE", []),
        ("", "it starts its API server in another way", ["init", "shutdown"]),
    ],
)
def test_a_ray_that_cannot_be_patched_is_refused_with_the_cause_and_the_remedy(change, cause, calls):
    result = subprocess.run([sys.executable, "-c", CONNECT.format(change=change)], capture_output=True, text=True)
    assert result.returncode == 1 and result.stdout.split() == calls
    assert cause in result.stderr and f'pip install "{SUPPORTED_RAY}"' in result.stderr
    assert "Traceback" not in result.stderr


def test_the_remedy_names_the_releases_that_the_package_asks_for():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    assert SUPPORTED_RAY in project["optional-dependencies"]["train"]
