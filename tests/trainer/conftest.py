import pytest
import torch

from selfdrive_e2e.cli import main


@pytest.fixture(scope="module", autouse=True)
def restore_torch_settings():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)
    torch.set_flush_denormal(False)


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
