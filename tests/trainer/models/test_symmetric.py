from dataclasses import replace

import numpy as np
import pytest
import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.interface import FRAMES, probe_inputs
from selfdrive_e2e.trainer.data.augmentation import no_augmentations
from selfdrive_e2e.trainer.data.frame_pairs import pack_pairs
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.models.symmetric import SymmetricPolicy, mirror_frame
from selfdrive_e2e.trainer.presets import TINY
from tests.trainer.models.examples import disturbed

SIZE = TINY.feature_size


def test_its_mirror_is_the_one_that_training_uses():
    pictures = np.random.default_rng(0).integers(0, 256, (1, 4, 48, 64), np.uint8)
    augmentations = no_augmentations(1, (TINY.narrow, TINY.wide))
    plain = pack_pairs(pictures, augmentations)["narrow"]
    augmentations["mirror"] = True
    np.testing.assert_array_equal(mirror_frame(torch.from_numpy(plain)), pack_pairs(pictures, augmentations)["narrow"])


@pytest.mark.parametrize("probe", [1, 2, 9])
@torch.no_grad()
def test_a_mirrored_world_gets_the_opposite_steering_and_all_else_is_the_plain_policys(probe):
    policy = disturbed(Policy(TINY))
    symmetric = SymmetricPolicy(policy)
    given = {name: torch.from_numpy(array) for name, array in probe_inputs(symmetric.config, probe).items()}
    mirrored = given | {name: mirror_frame(given[name]) for name in FRAMES}
    mirrored["feature_history"] = given["feature_history"].roll(SIZE, -1)
    mirrored["lane_change_impulses"] = given["lane_change_impulses"].flip(-1)
    mirrored["left_hand_traffic"] = 1 - given["left_hand_traffic"]
    found, opposite = symmetric(**given), symmetric(**mirrored)
    plain, plain_opposite = (
        policy(**inputs | {"feature_history": inputs["feature_history"][..., :SIZE]}) for inputs in (given, mirrored)
    )

    assert plain["curvature"] != -plain_opposite["curvature"]
    assert found["curvature"] == -opposite["curvature"] == (plain["curvature"] - plain_opposite["curvature"]) / 2
    assert torch.equal(found["features"], opposite["features"].roll(SIZE, -1))
    assert found["acceleration"] == (plain["acceleration"] + plain_opposite["acceleration"]) / 2
    assert torch.equal(found["translation_mps"], opposite["translation_mps"] * torch.tensor([1, -1, 1]))
    assert (
        found["translation_mps"][0, 0] == (plain["translation_mps"][0, 0] + plain_opposite["translation_mps"][0, 0]) / 2
    )
    means = {"translation_mps", "curvature", "curvature_std", "acceleration", "acceleration_std"}
    for name in plain.keys() - means - {"features"}:
        assert torch.equal(found[name], plain[name]), name


def test_cameras_that_are_off_centre_are_refused():
    with pytest.raises(InputError, match="not centred"):
        SymmetricPolicy(Policy(replace(TINY, wide=replace(TINY.wide, cx=30.0))))
