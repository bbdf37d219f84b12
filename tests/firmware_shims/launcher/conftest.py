import shutil

import pytest

from selfdrive_e2e.bundle import write_bundle
from selfdrive_e2e.cli import main
from tests.bundles import build_graph
from tests.firmware_shims.trees import write_later_tree, write_tree


@pytest.fixture
def tree(tmp_path, monkeypatch):
    pytest.importorskip("msgq", reason="msgq runs only on Linux")
    monkeypatch.setenv("PARAMS_ROOT", str(tmp_path / "params"))
    return write_tree(tmp_path / "open pilot")


@pytest.fixture
def later_tree(tree):
    """The same folder, as 0.11.2 lays it out and names its services."""
    shutil.rmtree(tree)
    return write_later_tree(tree)


@pytest.fixture
def launcher(tree, capsys):
    """`launcher("undo")` gives the status, and all that was printed."""

    def run(action, *flags):
        place = [] if action == "unit" else ["--openpilot", tree]
        status = main(["launcher", action, *map(str, [*place, *flags])])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


@pytest.fixture
def road_bundle(tmp_path):
    """A bundle that 0.1.0 marked as having learned from real footage."""
    manifest, model = build_graph()
    manifest = manifest.model_copy(update={"provenance": {"trained_on": "fleet", "trained_on_real": True}})
    write_bundle(tmp_path / "road.bundle", manifest, model.SerializeToString())
    return tmp_path / "road.bundle"
