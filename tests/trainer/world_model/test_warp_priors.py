import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.trainer.data.planes import i420_from_planes, planes_from_i420, planes_from_rgb, rgb_from_planes
from selfdrive_e2e.trainer.presets import SMALL
from selfdrive_e2e.trainer.world_model.conditions import frame_inputs
from selfdrive_e2e.trainer.world_model.footage import Shots
from selfdrive_e2e.trainer.world_model.warp_priors import Warp

CAMERAS = (SMALL.narrow, SMALL.wide)
HEIGHT_M = 1.3


def shot_at(x_m, y_m, yaw_rad):
    pose = np.eye(4)
    pose[:3, :3], pose[:2, 3] = rotation_from_euler(np.array([0, 0, yaw_rad])), (x_m, y_m)
    planar = np.array([x_m, y_m, yaw_rad, 15.0])
    return Shots(np.zeros((2, 4, 1, 1)), np.array(True), np.stack([pose, pose]), np.array([0, 0, 1 / HEIGHT_M]), planar)


def project(camera, world_from_camera, point):
    x, y, z, _ = np.linalg.solve(world_from_camera, [*point, 1])
    return camera.cx + camera.focal_px * y / x, camera.cy + camera.focal_px * z / x


@given(st.floats(0.01, 6), st.floats(-0.5, 0.5), st.floats(-0.03, 0.03), st.sampled_from([0, 1]))
def test_a_point_of_the_road_is_fetched_from_where_the_last_frame_saw_it(forward_m, aside_m, yaw_rad, index):
    before, now, camera = shot_at(0, 0, 0), shot_at(forward_m, aside_m, yaw_rad), CAMERAS[index]
    shots = Shots.stack([Shots.stack([before, now])])
    warps = torch.from_numpy(frame_inputs(shots, shots, np.ones((1, 1)))["warps"][:, 0, 0])
    rows, columns = torch.meshgrid(torch.arange(camera.height), torch.arange(camera.width), indexing="ij")
    sources = Warp(CAMERAS, 1)(torch.stack([columns, rows]).float().expand(1, 2, -1, -1, -1), warps)[0, index]

    column, row = camera.width // 2 + 15, camera.height - 12
    ray = np.array([camera.focal_px, column - camera.cx, row - camera.cy])
    point = (now.world_from_camera[index] @ [*(ray * HEIGHT_M / ray[2]), 1])[:3]
    expected = project(camera, before.world_from_camera[index], point)
    assert sources[:, row, column].tolist() == pytest.approx(expected, abs=0.02)


def test_pictures_survive_the_trip_to_planes_and_to_rgb():
    i420 = torch.randint(0, 256, (2, 24, 32), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    assert torch.equal(i420_from_planes(planes_from_i420(i420)), i420)
    in_gamut = i420 // 4 + 96
    assert torch.equal(i420_from_planes(planes_from_rgb(rgb_from_planes(planes_from_i420(in_gamut)))), in_gamut)
    red = i420_from_planes(planes_from_rgb(torch.tensor([0.8, 0, 0]).view(1, 3, 1, 1).expand(1, 3, 4, 4)))
    assert red[0, [0, 4, 5], 0].tolist() == [61, 94, 230]


def test_a_car_that_stands_still_is_guessed_to_see_just_what_it_saw(model, source):
    latents = np.array(source.latents[0], np.float32)
    shots = Shots.stack([Shots.stack(2 * [shot_at(0, 0, 0).showing(latents)])])
    arrays = frame_inputs(shots, shots, np.ones((1, 1))) | {"anchor": shots.latents}
    priors = model.priors({name: torch.from_numpy(a) for name, a in arrays.items()}, torch.tensor([[True]]))
    np.testing.assert_allclose(priors[0, :, :12], np.tile(latents, (1, 3, 1, 1)), atol=1e-4)


def test_a_frame_that_lacks_a_source_leaves_it_unmoved_and_does_not_disturb_the_others(model, source):
    def shots(*steps):
        one = Shots.stack([shot_at(3.0 * n, 0, 0).showing(np.array(source.latents[n], np.float32)) for n in steps])
        return Shots.stack(5 * [one])

    frames, anchor = shots(0, 1), shots(*range(8, 14))
    frames[:, 0].forget_poses(np.array([0, 1, 0, 1, 0], bool))
    anchor.forget_poses(np.array([0, 0, 1, 1, 0], bool))
    arrays = frame_inputs(frames, anchor, np.ones((5, 1))) | {"anchor": anchor.latents}
    inputs = {name: torch.from_numpy(values) for name, values in arrays.items()}
    priors = model.priors(inputs, torch.ones(5, 1, dtype=torch.bool))
    alone = [model.priors(inputs, torch.arange(5)[:, None] == row) for row in range(5)]
    torch.testing.assert_close(priors, torch.cat(alone), atol=1e-3, rtol=0)
    assert [torch.equal(one[:, :4], one[:, 8:12]) for one in priors] == [False, True, False, True, False]
    assert [torch.equal(one[:, 4:8], inputs["anchor"][0, 0]) for one in priors] == [False, False, True, True, False]
    assert not priors[3, :, 16:].any()
