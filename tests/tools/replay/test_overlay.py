import math
from dataclasses import replace

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Calibration, Camera
from selfdrive_e2e.recordings.picture import Picture
from selfdrive_e2e.replay import VideoWriter, draw_overlay
from selfdrive_e2e.vehicle import VehicleState
from tests.tools.replay.scenes import frames_of, street

BLACK = Picture.from_bgr(np.zeros((540, 960, 3), np.uint8)).seen_by(Camera.centred(960, 540, 800), 0, 0)


@pytest.fixture(scope="module")
def predict(make_bundle):
    first = Driver(load_bundle(make_bundle(light_probs=[1, 0, 0, 0], stop_line_m=0, stop_line_m_std=1))).step(
        FramePair(BLACK), VehicleState(20.0)
    )

    def with_outputs(**changes):
        arrays = {name: np.broadcast_to(value, first.outputs[name].shape) for name, value in changes.items()}
        return replace(first, valid=True, outputs={**first.outputs, **arrays})

    return with_outputs


def test_a_lane_line_lands_on_the_paint_of_an_angled_camera(predict):
    frame = next(frames_of(street(4, -5, count=1, speed_mps=0)))
    vehicle = VehicleState(20.0, Calibration((0, math.radians(4), math.radians(-5))))
    drawn = draw_overlay(frame, predict(lane_lines=[1.6, 1.3], road_prob=0, lead_probs=0), vehicle).astype(int)
    scale = len(drawn) / len(frame.y)
    for row in (150, 200, 250):
        paint = np.flatnonzero(frame.y[row, 210:] > 180).mean() + 210
        blue, _, red = drawn[round(scale * row)].T
        assert np.flatnonzero(blue - red > 60).mean() / scale == pytest.approx(paint, abs=1.5)


def test_the_path_is_a_car_wide_and_ends_at_the_lead(predict):
    drawn = draw_overlay(BLACK, predict(leads=[16, 0, 0, 0], lane_line_probs=0), VehicleState(20.0)).astype(int)
    path = (drawn[..., 1] > 40) & (drawn[..., 1] > 3 * drawn[..., 2])
    marker = (drawn[..., 2] > 200) & (drawn[..., 1] > 150) & (drawn[..., 0] < 60)
    assert path[round(269.5 + 800 * 1.22 / 8)].sum() == pytest.approx(800 * 1.8 / 8, abs=4)
    for shape in (path[200:], marker[200:]):
        assert 200 + np.flatnonzero(shape.any(axis=1))[0] == pytest.approx(269.5 + 800 * 1.22 / 16, abs=4)


def test_a_stop_line_lies_across_the_lane_in_its_lights_colour(predict):
    def red_rows(**light):
        drawn = draw_overlay(BLACK, predict(road_prob=0, lead_probs=0, stop_line_m=16, **light), VehicleState(20.0))
        return 200 + np.flatnonzero((drawn[200:, 480, 2] > 200) & (drawn[200:, 480, 1] < 100))

    assert red_rows(light_probs=[0, 0, 0, 1])[0] == pytest.approx(269.5 + 800 * 1.22 / 16, abs=2)
    assert not red_rows().size


def test_only_the_panel_is_drawn_when_the_policy_sees_no_road(predict):
    for prediction in (predict(road_prob=0.1, lane_line_probs=0.1, lead_probs=0.1), replace(predict(), outputs={})):
        drawn = draw_overlay(BLACK, prediction, VehicleState())
        assert drawn[:130, :260].any()
        drawn[:150, :260] = 0
        assert not drawn.any()


@given(st.sampled_from([0, 1e-3, 1, 100, 1e12]), st.integers(0, 100))
def test_wild_outputs_are_drawn_without_harm_to_the_frame(predict, scale, seed):
    rng = np.random.default_rng(seed)
    shapes = {name: predict().outputs[name].shape for name in ("plan_position", "lane_lines", "road_edges", "leads")}
    wild = predict(**{name: np.float32(scale * rng.normal(size=shape)) for name, shape in shapes.items()})
    assert draw_overlay(BLACK, wild, VehicleState()).shape == (540, 960, 3)
    assert not BLACK.y.any()


def test_video_is_what_browsers_play_and_keeps_its_colours(tmp_path):
    with VideoWriter(tmp_path / "a.mp4") as video:
        for size in ((65, 97), (65, 97), (130, 100)):
            video.write(np.full((*size, 3), (30, 200, 60), np.uint8))
        assert not (tmp_path / "a.mp4").exists()
    data = (tmp_path / "a.mp4").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")
    with av.open(str(tmp_path / "a.mp4")) as container:
        stream = container.streams.video[0]
        codec = stream.codec_context
        assert (codec.name, codec.format.name, stream.average_rate) == ("h264", "yuv420p", 20)
        centres = [frame.to_ndarray(format="bgr24")[32, 48].tolist() for frame in container.decode(stream)]
    assert centres == [pytest.approx([30, 200, 60], abs=5)] * 3


def test_an_interrupted_video_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), VideoWriter(tmp_path / "a.mp4") as video:
        for _ in range(60):
            video.write(np.zeros((64, 64, 3), np.uint8))
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
