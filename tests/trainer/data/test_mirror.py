import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.drives.drive import LABEL_SHAPES
from selfdrive_e2e.geometry import euler_from_rotation, rotation_from_euler
from selfdrive_e2e.trainer.data.mirror import mirror_labels

REFLECTION = np.diag([1.0, -1.0, 1.0])


def mirrored(labels):
    batch = {name: np.array([value], np.float64) for name, value in labels.items()}
    mirror_labels(batch, np.array([True]))
    return {name: value[0] for name, value in batch.items()}


def labels_of(world, seed):
    """Labels measured from points and rotations that were first carried into `world`."""
    rng = np.random.default_rng(seed)

    def points(*shape):
        return rng.normal(size=(*shape, 3)) @ world

    def angles(*shape):
        return euler_from_rotation(world @ rotation_from_euler(rng.uniform(-1, 1, (*shape, 3))) @ world)

    def spins(*shape):
        return np.cross(points(*shape), points(*shape))

    lines, edges, probs = points(4, 33), points(2, 33), rng.random(4)
    left_to_right = np.argsort(lines[:, 0, 1])
    velocity, acceleration = points(21), points(21)
    return {
        "plan": np.concatenate([points(33), points(33), points(33), angles(33), spins(33)], -1),
        "lane_lines": lines[left_to_right, :, 1:],
        "lane_line_probs": probs[left_to_right],
        "road_edges": edges[np.argsort(edges[:, 0, 1]), :, 1:],
        "leads": np.concatenate([points(3, 6)[..., :2], points(3, 6)[..., :1], points(3, 6)[..., :1]], -1),
        "translation_mps": points(),
        "rotation_rps": spins(),
        "wide_from_device_rad": angles(),
        "misalignment_rad": angles(),
        "future_curvature": np.cross(velocity, acceleration)[:, 2] / np.linalg.norm(velocity, axis=1) ** 3,
        "future_acceleration": acceleration[:, 0],
        "lane_change": np.digitize(points(4)[:, 1], [-0.5, 0.5]).choose([1, 0, 2]),
        "impulse_side": np.digitize(points()[1], [-0.5, 0.5]).choose([1, 0, 2]),
        "left_hand_traffic": points()[1] < 0,
        "lead_probs": rng.random(3),
        "light": rng.integers(4),
        "turn": rng.integers(3),
        "stop_line_m": points()[0],
        **{name: rng.random() for name in ("camera_height_m", "impulse_age_s", "road_prob", "speed_mps")},
    }


@given(st.integers(0))
def test_mirrored_labels_are_those_of_the_reflected_world(seed):
    found, expected = mirrored(labels_of(np.eye(3), seed)), labels_of(REFLECTION, seed)
    assert set(expected) >= set(LABEL_SHAPES)
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, atol=1e-9, err_msg=name)


def test_neighbouring_lanes_swap_and_unknowns_stay_unknown():
    found = mirrored({"surface": [[[1, 3, 3, 2, 7, 4, 255]]], "lane_change": [0, 1, np.nan, 2]})
    np.testing.assert_array_equal(found["surface"], [[[255, 3, 7, 2, 4, 4, 1]]])
    np.testing.assert_array_equal(found["lane_change"], [0, 2, np.nan, 1])
