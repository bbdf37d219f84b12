import gc
import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from selfdrive_e2e.cli import main
from tests.bundles import build_bundle
from tests.made_once import made_once

# Property tests are seeded, so a failure repeats, and have no deadline, so a busy machine cannot fail them.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

# Started last, one of these would keep a worker busy long after the other had finished. They end the alphabet.
SLOWEST_FILES = ("test_released_model.py", "test_on_second_device.py", "world_model/test_commands.py")


def pytest_configure():
    """One thread in each worker, and in the processes that it starts. No import downloads a detector."""
    os.environ["SELFDRIVE_E2E_DETECTOR"] = "none"
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job, and its children, ignore it
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")


def pytest_xdist_auto_num_workers(config):
    """Workers take whole files, so one file runs without any."""
    paths = {Path(argument.partition("::")[0]) for argument in config.args}
    return 0 if len(paths) == 1 and paths.pop().is_file() else 2


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Importing makes many objects and little garbage."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.enable()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.path.as_posix().endswith(SLOWEST_FILES))


@pytest.fixture(scope="module", autouse=True)
def short_garbage_collections():
    """Every training ends with a full collection, which would walk all that has been imported, for 0.3 s or more."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def one_torch_thread():
    """On a busy machine PyTorch's threads spin for minutes. Training also changes how denormals are treated."""
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
        torch.set_flush_denormal(False)


@pytest.fixture(scope="session")
def real_data():
    """Real footage and logs, which are kept beside the checkout because their licences differ."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "real"
    if not folder.is_dir():
        pytest.skip(f"no real footage at {folder}")
    return folder


@pytest.fixture(scope="session")
def generated_data(tmp_path_factory):
    return tmp_path_factory.mktemp("samples")


@pytest.fixture(scope="module", params=["generated", "real"])
def samples(request):
    """Runs a test on the real footage and on its generated twin, which needs nothing from outside the clone."""
    from tests.samples import Samples

    return Samples(request.getfixturevalue(f"{request.param}_data"), real=request.param == "real")


@pytest.fixture(scope="session")
def make_bundle(tmp_path_factory):
    """`make_bundle(curvature=0.002)` writes a real bundle and returns its path. Options: `bundles.build_graph`."""
    return lambda **options: build_bundle(tmp_path_factory.mktemp("bundle") / "test.bundle", **options)


@pytest.fixture(scope="session")
def dinov2_stand_in(tmp_path_factory):
    """None if DINOv2 can be had. Otherwise a folder that holds, under its name, one with random weights."""
    import torch
    import transformers

    from selfdrive_e2e.errors import InputError
    from selfdrive_e2e.trainer.data.pretrained import DINOV2, load_dinov2

    try:
        load_dinov2(DINOV2, 1)
    except InputError:
        folder = tmp_path_factory.mktemp("hub")
        torch.manual_seed(0)
        config = transformers.Dinov2Config(hidden_size=384, num_attention_heads=6, mlp_ratio=1, patch_size=14)
        transformers.Dinov2Model(config).save_pretrained(folder / DINOV2)
        return folder
    return None


@pytest.fixture
def dinov2(dinov2_stand_in, monkeypatch):
    """The name that commands load by default. A folder of that name comes before the hub."""
    from selfdrive_e2e.trainer.data.pretrained import DINOV2

    if dinov2_stand_in:
        monkeypatch.chdir(dinov2_stand_in)
    return DINOV2


def _written_by(tmp_path_factory, name, *command):
    def fill(out):
        assert main([*map(str, command), "--preset", "tiny", "--out", str(out)]) == 0

    return made_once(tmp_path_factory, name, fill)


@pytest.fixture(scope="session")
def long_drives(tmp_path_factory):
    """Tiny generated drives, with depth, whose clips are long enough to roll out in."""
    flags = ["--drives", 3, "--clips", 16, "--clip-frames", 40, "--workers", 1]
    return _written_by(tmp_path_factory, "long", "data", "generate", *flags)


@pytest.fixture(scope="session")
def planner(long_drives, tmp_path_factory):
    flags = ["--data", long_drives, "--steps", 300, "--batch-size", 96, "--threads", 1]
    return _written_by(tmp_path_factory, "planner", "train", "planner", *flags) / "planner.safetensors"


@pytest.fixture(scope="session")
def traffic_drives(tmp_path_factory):
    flags = ["--drives", 2, "--clips", 10, "--clip-frames", 16, "--workers", 1, "--traffic"]
    return _written_by(tmp_path_factory, "traffic", "data", "generate", *flags)
