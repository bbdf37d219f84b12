import numpy as np
import torch

from selfdrive_e2e.trainer.world_model.batches import WindowBatches
from selfdrive_e2e.trainer.world_model.objective import _on_own_context
from selfdrive_e2e.trainer.world_model.options import WorldOptions
from selfdrive_e2e.trainer.world_model.own_context import context_then_scored, dream_windows, recorded_openings


def test_a_scored_frame_sees_the_anchor_earlier_context_and_itself():
    assert context_then_scored(1, 2).int().tolist() == [
        [1, 0, 0, 0, 0],
        [1, 1, 0, 0, 0],
        [1, 1, 1, 0, 0],
        [1, 0, 0, 1, 0],
        [1, 1, 0, 0, 1],
    ]


def test_a_context_of_any_length_may_be_recorded_or_dreamt(model, source):
    torch.manual_seed(0)
    assert set(recorded_openings(200, 4).tolist()) == {0, 1, 2, 3, 4}
    arrays = WindowBatches([source], WorldOptions()).draw(np.random.default_rng(0), 2, 4)
    batch = {name: torch.tensor(array) for name, array in arrays.items()}
    frames, _ = dream_windows(model, batch, torch.tensor([0, 3]))
    assert (frames == batch["latents"]).flatten(2).all(2).tolist() == [[False] * 4, [True, True, True, False]]


def test_a_frame_that_is_dreamt_shows_its_recording_only_to_its_own_loss(model, source, monkeypatch):
    monkeypatch.setattr("selfdrive_e2e.trainer.world_model.own_context.WHOLLY_DREAMT_SHARE", 1.0)
    arrays = WindowBatches([source], WorldOptions()).draw(np.random.default_rng(0), 2, 4)
    passes = []
    for change in (0, 1):
        batch = {name: torch.tensor(array) for name, array in arrays.items()}
        batch["latents"][:, 1] += change
        batch["previous"][:, 2] += change
        torch.manual_seed(0)
        with torch.no_grad():
            passes.append(_on_own_context(model, batch, WorldOptions(), torch.zeros_like(batch["latents"])))
    first, second = passes
    assert torch.equal(first.seen, second.seen)
    assert ((first.tokens - second.tokens).abs().amax((0, 2, 3)) > 0).tolist() == [False, True, False, False]
