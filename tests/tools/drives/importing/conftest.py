import pytest

from selfdrive_e2e.benchmarks.filmed_route import write_route
from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import find_drives, open_drive


@pytest.fixture(scope="session")
def rendered(tmp_path_factory):
    """A route of two 6 s segments, and the episode that is its truth."""
    folder = tmp_path_factory.mktemp("route")
    return folder, write_route(folder, 0, frames=120, width=192, other_appearance=False)


def imported(source, out, *flags, preset="tiny", status=0):
    command = ["data", "import", source, "--out", out, "--preset", preset, "--workers", 1, *flags]
    assert main(list(map(str, command))) == status
    return [open_drive(path) for path in find_drives(out)] if out.exists() else []
