# cython: boundscheck=False, wraparound=False
"""The Bellman backup of World on Rails. `bellman/bellman.h` says what it computes."""

import numpy as np


cdef extern from "bellman/bellman.h" namespace "bellman" nogil:
    cdef struct Shape:
        int speeds, headings, rows, columns, actions

    cdef struct Move:
        float speed, heading, rows, columns, reward

    void backup_tables "bellman::backup" (
        const Shape& shape, const float* next, const float* rewards, const Move* moves, float discount, float* values
    ) except +


MAX_SIDE = 1 << 16


def backup(
    const float[:, :, :, ::1] following not None,
    const float[:, :, :, ::1] rewards not None,
    const float[:, :, :, ::1] moves not None,
    float discount,
):
    """The values one step before `following`. Raises ValueError if the shapes disagree."""
    sides = tuple(following.shape)[:4]
    if tuple(rewards.shape)[:4] != sides or tuple(moves.shape)[:2] != sides[:2] or moves.shape[3] != 5:
        raise ValueError("expected two tables (speeds, headings, rows, columns) and moves (speeds, headings, n, 5)")
    if not all([0 < side <= MAX_SIDE for side in (*sides, moves.shape[2])]):
        raise ValueError(f"every axis must have from 1 to {MAX_SIDE} entries")

    values = np.empty(sides, np.float32)
    cdef float[:, :, :, ::1] out = values
    cdef Shape shape = Shape(sides[0], sides[1], sides[2], sides[3], moves.shape[2])
    cdef const Move* first = <const Move*>&moves[0, 0, 0, 0]
    with nogil:
        backup_tables(shape, &following[0, 0, 0, 0], &rewards[0, 0, 0, 0], first, discount, &out[0, 0, 0, 0])
    return values
