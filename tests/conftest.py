import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.bundles import build_bundle

# Property tests are seeded, so a failure repeats, and have no deadline, so a busy machine cannot fail them.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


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
def make_bundle(tmp_path_factory):
    """`make_bundle(curvature=0.002)` writes a real bundle and returns its path. Options: `bundles.build_graph`."""
    return lambda **options: build_bundle(tmp_path_factory.mktemp("bundle") / "test.bundle", **options)
