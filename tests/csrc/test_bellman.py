import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.benchmarks.bellman import torch_backup
from selfdrive_e2e.csrc.bellman import backup
from selfdrive_e2e.trainer.teachers.rails.induction import interpolate


def tables(seed):
    """Small grids, with moves that land between cells, on them, and off every side."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, (4, 4, 4, 12)))
    moves = rng.uniform((-1.5, -1.5, -3, -7, -1), (3.5, 3.5, 3, 7, 1), (*shape[:2], rng.integers(1, 4), 5))
    moves = np.where(rng.random(moves.shape) < 0.3, moves.round(), moves).astype(np.float32)
    return *rng.normal(size=(2, *shape)).astype(np.float32), moves


def brute_force(following, rewards, moves, discount):
    def at(place):
        near = itertools.product(*((math.floor(p), math.floor(p) + 1) for p in place))
        inside = (cell for cell in near if all(0 <= c < side for c, side in zip(cell, following.shape, strict=True)))
        return sum(
            following[cell] * math.prod(1 - abs(p - c) for p, c in zip(place, cell, strict=True)) for cell in inside
        )

    values = np.empty(following.shape)
    for speed, heading, row, column in np.ndindex(following.shape):
        choices = moves[speed, heading].tolist()
        values[speed, heading, row, column] = max(
            r + discount * at((v, h, row + y, column + x)) for v, h, y, x, r in choices
        )
    return rewards + values


@given(st.integers(0))
def test_the_kernel_and_the_benchmarks_peer_equal_brute_force(seed):
    following, rewards, moves = tables(seed)
    expected = brute_force(following, rewards, moves, 0.9)
    np.testing.assert_allclose(backup(following, rewards, moves, 0.9), expected, atol=1e-5)
    peer = torch_backup(following.shape, torch.from_numpy(moves), 0.9)
    np.testing.assert_allclose(peer(torch.from_numpy(following), torch.from_numpy(rewards)), expected, atol=1e-4)


@given(st.integers(0))
def test_one_states_values_are_interpolated_as_the_kernel_does(seed):
    following, rewards, moves = tables(seed)
    best = (moves[0, 0, :, 4] + interpolate(following, moves[0, 0, :, :4])).max()
    assert backup(following, 0 * rewards, moves, 1.0)[0, 0, 0, 0] == pytest.approx(best, abs=1e-5)


def test_shapes_that_disagree_are_refused():
    table, moves = np.zeros((2, 3, 4, 5), np.float32), np.zeros((2, 3, 6, 5), np.float32)
    for rewards, wrong in (
        (table[:1], moves),
        (table, moves[:1]),
        (table, moves[..., :4].copy()),
        (table, moves[:, :, :0]),
    ):
        with pytest.raises(ValueError):
            backup(table, rewards, wrong, 0.9)
