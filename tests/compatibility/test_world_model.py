"""A world model from before the slid guess, with random weights, and a frame that it dreamt then."""

from pathlib import Path

import numpy as np

from selfdrive_e2e.trainer.world_model.dream import Anchor, Dream, Sampling
from selfdrive_e2e.trainer.world_model.footage import Shots
from selfdrive_e2e.trainer.world_model.storage import load_world_model

EARLIER = Path(__file__).parent / "earlier"


def dreamt(model):
    def shot(step):
        pose = np.eye(4)
        pose[0, 3] = 3.0 * step
        latents = np.sin(np.arange(256, dtype=np.float32) / 9 + step).reshape(2, 4, 4, 8)
        return Shots(
            latents, np.array(True), np.stack([pose, pose]), np.array([0, 0, 0.8]), np.array([3.0 * step, 0, 0, 15])
        )

    dream = Dream(model, Sampling(euler_steps=3, temperature=0.8))
    dream.see(Shots.stack([shot(0)]))
    anchor = Shots.stack([Shots.stack([shot(step) for step in range(4, 10)])])
    return dream.draw(Shots.stack([shot(1)]), Anchor(anchor, np.array([0.6]))).latents


def test_it_opens_and_dreams_as_it_did():
    model = load_world_model(EARLIER / "world-model.safetensors")
    assert not model.config.slide_anchor
    np.testing.assert_allclose(dreamt(model), np.load(EARLIER / "dreamt.npy"), atol=0.05)
