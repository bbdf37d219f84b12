"""Scenes that borrow from real drives, for which generated ones stand in."""

import json
from dataclasses import replace

import numpy as np
import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.csrc.render import BACKDROP_SHAPE, Borrowed
from selfdrive_e2e.drives.drive import open_drive, write_drive
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.borrow import open_library
from selfdrive_e2e.roadgen.cuttings import cuttings_of
from selfdrive_e2e.roadgen.elements import Prop, PropKind, Scenery
from selfdrive_e2e.roadgen.generate import DriveSpec, render_clip, stacked
from selfdrive_e2e.trainer.data.sources import Generated
from selfdrive_e2e.trainer.presets import TINY
from tests.tools.roadgen.test_renderer import CAMERA, PLAIN, line, render

GRAINY = replace(PLAIN, road=(0.4, 0.4, 0.4), road_grain=0.03)
DARK = replace(
    GRAINY, sunlight=(0, 0, 0), ambient=(0.2, 0.2, 0.2), sky_top=(0.1,) * 3, sky_horizon=(0.1,) * 3, cloud_cover=0
)


def lender(path, scenery=None, appearance=GRAINY, real=True, speed_mps=10.0):
    picture = render(scenery or Scenery(), appearance=appearance).i420[None]
    arrays = {"narrow": picture, "wide": picture, "clip": [0], "time_s": [0.0], "world_from_camera": np.eye(4)[None]}
    arrays |= {"calibration_rpy": np.zeros((1, 3)), "speed_mps": [speed_mps], "left_hand_traffic": [False]}
    provenance = {"source": "video", "real": real, "route": path.name}
    write_drive(path, cameras=(CAMERA, CAMERA), rate_hz=5, arrays=arrays, provenance=provenance)
    return open_drive(path)


def test_borrowing_changes_the_pictures_alone_and_is_recorded_without_a_path(tmp_path):
    lender(tmp_path / "day")
    spec = DriveSpec((TINY.narrow, TINY.wide), 0, 1, 2, depth=True, codecs=False)
    borrowing = replace(spec, borrow=tmp_path)
    plain, lent = (
        stacked([row for clip in range(8) for row in render_clip(one, 0, clip)]) for one in (spec, borrowing)
    )
    assert {name for name in plain if not np.array_equal(plain[name], lent[name], equal_nan=True)} == {"narrow", "wide"}
    assert "borrowed" not in spec.provenance(0)
    for record in (borrowing.provenance(0), Generated(seed=0, borrow=tmp_path).provenance()):
        assert record["borrowed"]["routes"] == ["day"] and tmp_path.name not in json.dumps(record)


@pytest.mark.parametrize(
    "scenery", [Scenery([line(0.3)]), Scenery(props=[Prop(PropKind.CAR, 64, 0, 0, 4, 1.8, 1.5, 0, 0.4, 0.4, 0.4)])]
)
def test_a_patch_of_road_with_paint_or_a_car_on_it_is_not_borrowed(tmp_path, scenery):
    assert cuttings_of(lender(tmp_path / "clear")).road and not cuttings_of(lender(tmp_path / "not", scenery)).road


def test_a_night_drive_lends_only_its_backdrop_and_only_to_nights(tmp_path):
    lender(tmp_path / "night", appearance=DARK)
    lend = open_library(tmp_path).lend
    days, nights = ([lend(replace(PLAIN, seed=seed, darkness=dark)) for seed in range(12)] for dark in (0.0, 1.0))
    assert any(look.backdrop for look in nights)
    assert not any(look.backdrop for look in days) and not any(look.road_texture for look in days + nights)


def test_a_backdrop_and_a_texture_are_fixed_to_the_world():
    rng = np.random.default_rng(0)
    texels = rng.integers(0, 256, BACKDROP_SHAPE, np.uint8)
    texels[..., 3] = 255
    backdrop, texture = Borrowed(texels), Borrowed(rng.standard_normal((256, 256)))
    look = replace(
        PLAIN, backdrop=backdrop.handle, road_texture=texture.handle, road_texture_gain=0.2, skyline_rad=1e-3
    )
    camera = Camera(256, 128, 900.0, 127.5, 20.5)

    def shifted_match(rows, shift_px, **moved):
        a, b = (render(Scenery(), appearance=look, camera=camera, **pose).i420[rows] for pose in ({}, moved))
        return np.corrcoef(a[:, shift_px:].ravel(), b[:, :-shift_px].ravel())[0, 1]

    assert shifted_match(slice(0, 18), 9, rpy=(0, 0, 0.01)) > 0.95
    assert shifted_match(slice(120, 121), 20, d=20 * 1.3 / (120 - camera.cy)) > 0.95


@pytest.mark.parametrize(
    ("drive", "flags", "message"),
    [
        (None, [], "is not a folder"),
        ({"real": False}, [], "no real drives"),
        ({"speed_mps": 0.0}, [], "nothing to lend"),
        ({}, ["--generator-version", "1"], "cannot borrow"),
        ({}, ["--generator-version", "9"], "not 9"),
    ],
)
def test_a_folder_that_cannot_lend_is_refused_before_anything_is_written(tmp_path, capsys, drive, flags, message):
    if drive is not None:
        lender(tmp_path / "real/one", **drive)
    assert main(["data", "generate", "--out", str(tmp_path / "out"), "--borrow", str(tmp_path / "real"), *flags]) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
