import pytest
import torch

from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.trainer.models.world_config import TOKENIZERS, WORLD_PRESETS
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.world_model.batches import Source
from selfdrive_e2e.trainer.world_model.latent_cache import LatentCache
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.tokenizer import SmallVae


def random_world_model():
    """A new model's gates are shut, and would hide any leak through attention."""
    torch.manual_seed(0)
    model = WorldModel(WORLD_PRESETS["tiny"], TINY, SmallVae(TOKENIZERS["tiny"])).eval()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
        model.network.unpatch.weight *= 10  # or the Transformer would hardly reach the picture
    return model


@pytest.fixture
def model():
    return random_world_model()


@pytest.fixture(scope="session")
def drives(long_drives):
    return [open_drive(path) for path in find_drives(long_drives)]


@pytest.fixture(scope="session")
def source(drives, tmp_path_factory):
    model = random_world_model()
    cache = LatentCache(model.tokenizer, model.cameras, tmp_path_factory.mktemp("latents"))
    return Source(drives[0], cache.latents(drives[0], "one"))
