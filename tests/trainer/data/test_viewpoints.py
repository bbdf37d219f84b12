import numpy as np
import pytest
import torch

from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, VIEW_FROM_DEVICE
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.trainer.data.dinov2_targets import Dinov2Targets
from selfdrive_e2e.trainer.data.extractor_batches import ExtractorBatches
from selfdrive_e2e.trainer.data.viewpoints import move_labels, moved_pair, random_change
from selfdrive_e2e.trainer.models.real_frames import with_twins_answers
from selfdrive_e2e.trainer.presets import SMALL
from tests.trainer.drives import CAMERAS, luma, make_drive

SMALL_CAMERAS = SMALL.narrow, SMALL.wide
LINE = np.column_stack([0.8 + 0.001 * LINE_DISTANCES_M**2, np.full(33, DEFAULT_HEIGHT_M)])
NEAR = slice(8, 14)  # 12 to 32 m


def pixels(camera, line):
    x, y, depth = camera.intrinsics @ VIEW_FROM_DEVICE @ np.column_stack([LINE_DISTANCES_M, line])[5:].T
    return x / depth, y / depth


def painted(camera):
    """A bright line on a dark road."""
    x, y = pixels(camera, LINE)
    middle = np.interp(np.arange(128), y[::-1], x[::-1])
    return np.concatenate([30 + 200 * np.exp(-((np.arange(256) - middle[:, None]) ** 2) / 18), np.full((64, 256), 128)])


@pytest.mark.parametrize("seed", range(6))
def test_a_moved_line_lies_on_the_moved_paint_inside_a_window_with_no_black(seed):
    change, labels = random_change(np.random.default_rng(seed)), {"lane_lines": np.array([[LINE]])}
    pair = [painted(camera).astype(np.uint8) for camera in SMALL_CAMERAS for _ in range(2)]
    frames, windows = moved_pair(pair, change, SMALL_CAMERAS)
    move_labels(labels, 0, change)
    assert np.abs(labels["lane_lines"][0, 0, NEAR, 0] - LINE[NEAR, 0]).max() > 0.05
    for camera, frame, (left, top, right, bottom) in zip(SMALL_CAMERAS, frames[::2], windows, strict=True):
        x, y = (np.round(values[3:9]).astype(int) for values in pixels(camera, labels["lane_lines"][0, 0]))
        assert (frame[y, x] > 170).all()
        assert frame[top:bottom, left:right].all() and (right - left) * (bottom - top) > 0.4 * 256 * 128


def test_a_zoom_shortens_the_world_and_keeps_times_to_contact():
    labels = {
        "leads": np.tile([40.0, 1.0, 16.0, -2.0], (1, 3, 6, 1)),
        "speed_mps": np.array([20.0]),
        "translation_mps": np.array([[20.0, 0.2, 0.0]]),
        "rotation_rps": np.array([[0.0, 0.0, 0.1]]),
        "plan": np.zeros((1, 33, 15)),
    }
    move_labels(labels, 0, np.diag([0.5, 1, 1]))
    np.testing.assert_allclose(labels["leads"][0, 0, 0], [20, 1, 8, -1])
    np.testing.assert_allclose([labels["speed_mps"][0], *labels["translation_mps"][0]], [10, 10, 0.2, 0])
    np.testing.assert_allclose(labels["rotation_rps"][0], [0, 0, 0.2])
    assert np.isnan(labels["plan"]).all()


def test_a_twins_answer_stands_in_for_an_unknown_label_just_as_the_true_one_would(tmp_path):
    lines = np.stack([LINE + np.array([offset_m, 0]) for offset_m in (-6, -2.4, 1, 4)])
    arrays = {"lane_lines": np.tile(lines, (48, 1, 1, 1))}
    drives = [make_drive(tmp_path / "real", provenance={"real": True}, **arrays), make_drive(tmp_path / "other", 1)]
    batch = ExtractorBatches(drives, CAMERAS, twins=True).augmented(np.arange(88), np.random.default_rng(0))
    moved = np.flatnonzero(batch["twin"] >= 0)
    assert 12 < len(moved) <= 22 and moved.max() < 44
    assert (batch["mirrored"][moved] != batch["mirrored"][batch["twin"][moved]]).any()

    true = {name: torch.from_numpy(values) for name, values in batch.items()}
    speed, sideways = true["translation_mps"].split([1, 2], dim=1)
    logits = {"lane_line_logits": torch.zeros(88, 4), "lead_logits": torch.ones(88, 3), "road_logits": torch.zeros(88)}
    perfect = true | logits | {"speed": speed, "direction": sideways / speed}
    unknown = {name: torch.full_like(true[name], torch.nan) for name in ("lane_lines", "leads", "rotation_rps")}
    filled = with_twins_answers(true | unknown, perfect)
    for name in unknown:
        torch.testing.assert_close(filled[name][moved], true[name][moved], equal_nan=True)
        assert filled[name][batch["twin"] < 0].isnan().all()
    assert (filled["road_prob"][moved] == 1).all()  # a known label is kept


def test_dinov2s_tokens_are_mirrored_and_cropped_with_their_picture(tmp_path, dinov2):
    drive = make_drive(tmp_path / "real", provenance={"real": True})
    entries = Dinov2Targets(str(dinov2), tmp_path, CAMERAS)(drive, "ab")
    assert len(entries) == 22
    np.testing.assert_allclose(np.linalg.norm(entries["tokens"].astype(float), axis=-1), 1, atol=0.01)
    np.testing.assert_array_equal(Dinov2Targets("not needed again", tmp_path, CAMERAS)(drive, "ab"), entries)

    batch = ExtractorBatches([drive], CAMERAS, tokens=[entries]).augmented(np.arange(200) % 2, np.random.default_rng(0))
    known, flipped = np.isfinite(batch["tokens"][..., 0]), batch["left_hand_traffic"][:, None, None, None] > 0
    assert not known[1::2].any() and 0.6 < known[::2].mean() < 0.9
    assert (luma(batch["narrow"])[:, 8::16, 8::16][known] > 0).mean() > 0.98
    expected = np.where(flipped, entries["tokens"][0, :, ::-1], entries["tokens"][0])
    np.testing.assert_array_equal(batch["tokens"][known], expected[known])
