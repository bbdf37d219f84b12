import pytest

from selfdrive_e2e.cli import main


@pytest.fixture(scope="session")
def long_drives(tmp_path_factory):
    """Tiny generated drives, with depth, whose clips are long enough to roll out in."""
    out = tmp_path_factory.mktemp("long")
    flags = ["--preset", "tiny", "--drives", "3", "--clips", "16", "--clip-frames", "40", "--workers", "1"]
    assert main(["data", "generate", "--out", str(out), *flags]) == 0
    return out


@pytest.fixture(scope="session")
def planner(long_drives, tmp_path_factory):
    out = tmp_path_factory.mktemp("planner")
    flags = ["--preset", "tiny", "--steps", "300", "--batch-size", "96", "--threads", "1"]
    assert main(["train", "planner", "--data", str(long_drives), "--out", str(out), *flags]) == 0
    return out / "planner.safetensors"


@pytest.fixture(scope="session")
def traffic_drives(tmp_path_factory):
    out = tmp_path_factory.mktemp("traffic")
    flags = ["--preset", "tiny", "--drives", "2", "--clips", "10", "--clip-frames", "16", "--workers", "1", "--traffic"]
    assert main(["data", "generate", "--out", str(out), *flags]) == 0
    return out
