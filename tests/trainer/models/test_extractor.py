import pytest
import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.models import bases
from selfdrive_e2e.trainer.models.exposure import bounded_exposure, normalise_exposure
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.presets import PRESETS, TINY, preset
from tests.trainer.models.examples import frames


@pytest.mark.parametrize("config", PRESETS.values(), ids=PRESETS)
def test_every_preset_starts_on_a_plausible_straight_road(config):
    with torch.no_grad():
        outputs = Extractor(config)(*frames(2, config))
    near = outputs["lane_lines"][:, 1:3, :10]
    assert (near[..., 0] - torch.tensor([[-1.75], [1.75]])).abs().max() < 0.6
    assert ((near[..., 1] > 1.0) & (near[..., 1] < 1.8)).all()
    assert outputs["curvature"].abs().max() < 1e-3
    assert outputs["surface_logits"].shape == (2, 2, 8, config.narrow.height // 8, config.narrow.width // 8)
    torch.testing.assert_close(outputs["features"].square().mean(-1), torch.ones(2))


def test_an_unknown_preset_lists_the_known_ones():
    with pytest.raises(InputError, match="tiny, small, paper"):
        preset("huge")


def test_noise_reaches_the_scene_but_not_odometry_or_the_features():
    model, pictures = Extractor(TINY).train(), frames(4)
    first, second = model(*pictures), model(*pictures)
    assert not torch.equal(first["lane_lines"], second["lane_lines"])
    for name in ("features", "speed", "direction", "camera_height_m"):
        assert torch.equal(first[name], second[name])


@pytest.mark.parametrize("level", [0, 255])
def test_a_blank_picture_gives_finite_outputs(level):
    blank = torch.full((1, *TINY.frame_shape), level, dtype=torch.uint8)
    assert all(value.isfinite().all() for value in Extractor(TINY).eval()(blank, blank, blank, blank).values())


def test_geometry_stays_in_float32_under_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        outputs = Extractor(TINY)(*frames(2))
    assert {value.dtype for value in outputs.values()} == {torch.float32}


@pytest.mark.parametrize("radius_m", [20, -60, 500])
def test_the_line_basis_can_draw_a_circular_road(radius_m):
    x = bases.LINE_DISTANCES_M.double()
    reach = x < 0.6 * abs(radius_m)
    radii = radius_m - bases.LINE_Y_M.double()[:4, None]
    y = radius_m - radii * (1 - (x[reach] / radii) ** 2).sqrt()
    basis = bases.line_basis().double()[:, :4, reach, 0].flatten(1).T
    target = (y - bases.line_offset()[:4, reach, 0]).flatten()
    knots = torch.linalg.solve(basis.T @ basis + 1e-4 * torch.eye(basis.shape[1]), basis.T @ target)
    assert (basis @ knots - target).abs().max() < 0.1


@pytest.mark.parametrize("batch", [1, 3])
def test_training_and_the_car_normalise_pictures_alike(batch):
    now, past, _, _ = frames(batch)
    torch.testing.assert_close(normalise_exposure(now, past, channels_last=True), normalise_exposure(now, past))
    torch.testing.assert_close(*(bounded_exposure(now, past, TINY.wide, training) for training in (True, False)))


def test_a_long_lens_is_exposed_as_a_full_picture_is_and_a_lamp_at_night_is_bounded():
    full = (100 + 10 * torch.randn(1, *TINY.frame_shape)).to(torch.uint8)
    seen, cropped = (..., slice(0, 7), slice(11, 21)), torch.zeros_like(full)
    cropped[:, 4:] = 128
    cropped[seen] = full[seen]
    whole, part = (bounded_exposure(one, one, TINY.narrow)[seen] for one in (full, cropped))
    torch.testing.assert_close(part, whole, atol=0.06, rtol=0)
    night = full // 16
    night[..., 0, 0] = 255
    assert normalise_exposure(night, night).max() > 30 and 0.8 < bounded_exposure(night, night, TINY.narrow).max() < 1


def test_halving_the_exposure_barely_changes_the_input():
    now, past = (2 * (picture // 2) for picture in frames(2)[:2])
    bright, dark = normalise_exposure(now, past), normalise_exposure(now // 2, past // 2)
    torch.testing.assert_close(dark, bright, rtol=0.06, atol=1e-5)
