from dataclasses import replace

import numpy as np
import pytest
import torch

from selfdrive_e2e.drives.track import clips_of
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.models.world_config import MAX_LATENT, WORLD_PRESETS
from selfdrive_e2e.trainer.presets import PAPER
from selfdrive_e2e.trainer.sim.cars import SimulatedCars
from selfdrive_e2e.trainer.world_model.batches import WindowBatches
from selfdrive_e2e.trainer.world_model.conditions import frame_inputs
from selfdrive_e2e.trainer.world_model.dream import Dream, Sampling
from selfdrive_e2e.trainer.world_model.footage import Footage
from selfdrive_e2e.trainer.world_model.network import Belief, DiffusionTransformer
from selfdrive_e2e.trainer.world_model.options import WorldOptions
from selfdrive_e2e.trainer.world_model.scenes import Scenes


@pytest.fixture
def scenes(source):
    clips = list(clips_of(source.drive))[:3]
    return Scenes([Footage.of(source.drive, clip, source.latents) for clip in clips], [0, 1, 2])


def dream_after(model, scenes, context, **sampling):
    dream = Dream(model, Sampling(**{"recorded_frames": 10} | sampling))
    for step in range(context):
        dream.see(scenes.recorded(step))
    return dream


def drawn(model, scenes, context=10, anchor=None, **sampling):
    anchor = anchor or scenes.anchor(context, 12)
    return dream_after(model, scenes, context, **sampling).draw(scenes.recorded(context), anchor).latents


@pytest.mark.parametrize("guidance", [1.0, 2.0])
@pytest.mark.parametrize("context", [1, 10, 13])
def test_cached_sampling_equals_uncached(model, scenes, context, guidance):
    cached, uncached = (drawn(model, scenes, context, guidance=guidance, cached=flag) for flag in (True, False))
    assert cached.std() > 0.1
    np.testing.assert_allclose(cached, uncached, atol=1e-4)


def test_a_frame_depends_on_guidance_the_anchor_and_old_context_but_not_on_the_recording_of_itself(model, scenes):
    plain = drawn(model, scenes)
    for changed in ({"guidance": 2.0}, {"anchor": scenes.anchor(10, 5)}, {"context_frames": 2}, {"recorded_frames": 2}):
        assert np.abs(drawn(model, scenes, **changed) - plain).max() > 1e-3
    blank = scenes.recorded(10).showing(np.zeros_like(plain))
    np.testing.assert_array_equal(dream_after(model, scenes, 10).draw(blank, scenes.anchor(10, 12)).latents, plain)


def test_dreamt_frames_all_stay_in_the_context_and_only_they_bring_in_the_anchors_detail(model, scenes):
    def frames(**sampling):
        dream = dream_after(model, scenes, 1, euler_steps=1, **sampling)
        for step in range(1, 7):
            dream.see(shot := dream.draw(scenes.recorded(step), scenes.anchor(step, 5)))
            yield shot.latents

    plain, few_recorded, detailed = (np.array(list(frames(**s))) for s in ({}, {"recorded_frames": 1}, {"detail": 1}))
    np.testing.assert_array_equal(few_recorded, plain)
    assert (np.abs(detailed - plain).reshape(6, -1).max(1) > 1e-3).tolist() == [False] + 5 * [True]


def test_a_model_that_diverges_still_dreams_bounded_frames(model, scenes):
    with torch.no_grad():
        model.network.detail_head.bias[:4] = 1e6
    assert np.abs(drawn(model, scenes)).max() == MAX_LATENT


def test_a_frames_cues_hold_nothing_of_later_poses(scenes):
    shots = type(scenes.recorded(0)).stack([scenes.recorded(step) for step in range(6)], axis=1)
    anchor, ahead_s = scenes.anchor(10, 5).shots, np.full((3, 5), 2.0)
    before = frame_inputs(shots, anchor, ahead_s)
    shots.planar[:, 4:] += 1
    shots.world_from_camera[:, 4:, :, :3, 3] += 1
    after = frame_inputs(shots, anchor, ahead_s)
    for name in ("cues", "warps", "routes"):
        np.testing.assert_array_equal(after[name][:, :3], before[name][:, :3])
        assert np.abs(after[name][:, 3] - before[name][:, 3]).max() > 0.1
    np.testing.assert_array_equal(after["levels"][:, :3], before["levels"][:, :3])


def test_what_the_plan_head_reads_of_a_frame_comes_from_the_anchor_and_the_past_only(model, source):
    arrays = WindowBatches([source], WorldOptions()).draw(np.random.default_rng(0), 2, 5)
    batch = {name: torch.from_numpy(array).requires_grad_() for name, array in arrays.items()}
    network, canvas = model.network, model.network.context_canvas(batch["latents"])
    frames = network.embed_frames(canvas, torch.zeros(2, 5), batch["cues"], batch["time_s"])
    model.scene(network.read(network.embed_anchor(batch).then(frames), 5))[:, 2].square().sum().backward()
    for name in ("cues", "latents"):
        assert (batch[name].grad.flatten(2).abs().sum((0, 2)) > 0).tolist() == [True, True, True, False, False]
    assert batch["anchor"].grad.flatten(2).abs().sum((0, 2)).all()


def test_the_plan_head_looks_at_the_pictures(model, scenes, source):
    tracks = np.stack([clip.track for clip in clips_of(source.drive)][:3])
    situation = SimulatedCars(tracks, np.zeros(3), np.zeros(3), np.random.default_rng(0)).situation(2.4)
    plans = [dream_after(model, scenes, context).plan(situation, scenes.anchor(0, 12)) for context in (1, 5)]
    assert plans[0].shape == (3, 33, 6) and np.isfinite(plans).all() and np.abs(plans[0] - plans[1]).max() > 1e-4


def test_euler_steps_through_a_belief_sample_its_gaussian():
    belief = Belief(torch.full((1, 2, 4, 50, 50), 1.5), torch.full((1, 2, 4, 50, 50), 0.4))
    latents = torch.randn(belief.mean.shape, generator=torch.Generator().manual_seed(0))
    for step in range(400):
        latents += belief.velocity(latents, torch.tensor([1 - step / 400])) / 400
    assert (float(latents.mean()), float(latents.std())) == pytest.approx((1.5, 0.4), abs=0.015)


@pytest.mark.parametrize(("size", "parameters"), [("250m", 250e6), ("500m", 500e6), ("1b", 1e9)])
def test_the_large_presets_have_the_size_of_their_names(size, parameters):
    with torch.device("meta"):
        network = DiffusionTransformer(WORLD_PRESETS[size], (PAPER.narrow, PAPER.wide))
        canvas, zero = torch.empty(1, 2, 2, 18, *network.cells), torch.empty(1, 2)
        anchor = {"anchor": torch.empty(1, 6, 2, 4, *network.cells), "anchor_cues": torch.empty(1, 6, 5)}
        sequence = network.embed_anchor(anchor).then(network.embed_frames(canvas, zero, torch.empty(1, 2, 15), zero))
        assert network.believe(network.read(sequence, 1)[:, 0], canvas[:, -1]).mean.shape == (1, 2, 4, *network.cells)
    assert sum(parameter.numel() for parameter in network.parameters()) == pytest.approx(parameters, rel=0.1)


def test_adapters_start_as_nothing_and_merge_exactly(model, scenes):
    plain, names = drawn(model, scenes), model.state_dict().keys()
    model.adapt(2)
    np.testing.assert_allclose(drawn(model, scenes), plain, atol=1e-5)
    with torch.no_grad():
        for parameter in filter(lambda one: one.requires_grad, model.network.transformer.parameters()):
            parameter += 0.2 * torch.randn_like(parameter)
    adapted = drawn(model, scenes)
    model.merge()
    assert np.abs(adapted - plain).max() > 0.01 and model.state_dict().keys() == names
    np.testing.assert_allclose(drawn(model, scenes), adapted, atol=1e-4)


@pytest.mark.parametrize("lacking", [{"warp_pixels": False}, {"detail_channels": 0}])
def test_a_config_whose_parts_do_not_fit_is_refused(lacking):
    with pytest.raises(InputError, match="needs"):
        replace(WORLD_PRESETS["tiny"], **lacking)


def test_a_dream_forgets_an_anchor_that_has_been_replaced(model, scenes):
    dream, near, far = dream_after(model, scenes, 3, temperature=0), scenes.anchor(3, 5), scenes.anchor(3, 12)
    for anchor in (near, near, far):
        expected = drawn(model, scenes, 3, anchor, temperature=0)
        np.testing.assert_array_equal(dream.draw(scenes.recorded(3), anchor).latents, expected)
