"""Drives are reused by the generator's version, so what a seed generates must not change without it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from selfdrive_e2e.roadgen import VERSION, rig
from selfdrive_e2e.roadgen.rng import SceneRng
from tests.tools.roadgen.pin import KINDS, PINNED, changed_arrays
from tests.tools.roadgen.sketches import ROUNDING_LEVELS, moved, sketch

REMEDY = "raise VERSION in tools/roadgen/__init__.py, and run: python -m tests.tools.roadgen.pin"


def test_this_version_is_pinned():
    assert json.loads(PINNED.read_text())["version"] == VERSION, "run: python -m tests.tools.roadgen.pin"


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_generates_what_it_did_at_this_version(kind, tmp_path):
    assert changed_arrays(kind, tmp_path) == [], f"Generated drives have changed. If that is meant, {REMEDY}"


def test_a_picture_that_is_one_percent_brighter_is_noticed(tmp_path, monkeypatch):
    def brighter(*arguments, draw=rig._random_sensor):
        sensor = draw(*arguments)
        return replace(sensor, gain=tuple(1.01 * gain for gain in sensor.gain))

    monkeypatch.setattr(rig, "_random_sensor", brighter)
    assert changed_arrays("--clips 6 --lane-changes", tmp_path) == ["narrow", "wide"]


def test_a_sketch_tells_rounding_from_a_change():
    rng = np.random.default_rng(0)
    picture = rng.integers(0, 256, (400, 300))

    def differs(other):
        return bool(moved({"a": sketch(picture)}, {"a": sketch(other)}, lambda _: ROUNDING_LEVELS))

    assert not differs(picture + (rng.random(picture.shape) < 0.003))
    assert differs(picture + 1) and differs(picture[:, ::-1]) and differs(picture[1:])
    assert moved({"a": sketch(picture)}, {"b": sketch(picture)}, lambda _: 1) == ["a", "b"]


@pytest.mark.parametrize("version", [0, VERSION + 1])
def test_a_version_that_does_not_exist_cannot_be_drawn(version):
    with pytest.raises(ValueError, match=f"not {version}"):
        SceneRng("drive", version)
