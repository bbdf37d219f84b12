"""openpilot's lane-departure rule, applied to the published bytes."""

import math

import numpy as np
import pytest

from selfdrive_e2e.ego_lane import crossing_probs
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.prediction import Confidence
from tests.bundles import straight_road
from tests.firmware_shims.predictions import random_prediction

BUILDER = MessageBuilder()


def seen(offset_m, drift_mps, curvature=0.0, yaw_error_deg=0.0):
    """At 20 m/s in a 3.6 m lane. Right is positive."""
    outputs = {name: np.array(value, np.float32) for name, value in straight_road().items()}
    x, askew = LINE_DISTANCES_M, math.radians(yaw_error_deg)
    outputs["lane_lines"][..., 0] += -offset_m + (askew - drift_mps / 20) * x + curvature * x**2 / 2
    outputs["translation_mps"][1] = 20 * askew
    return outputs


def published(outputs, **changes):
    return decode_event(BUILDER.build(random_prediction(outputs=outputs, **changes), 0)["modelV2"])[1].modelV2


def warned_side(model):
    _, left, right, _ = ((line.y[0], prob) for line, prob in zip(model.laneLines, model.laneLineProbs, strict=True))
    to_left, to_right = model.meta.desirePrediction[3], model.meta.desirePrediction[4]
    on_left = to_left > 0.1 and left[1] > 0.5 and left[0] > -1.12
    return (to_right > 0.1 and right[1] > 0.5 and right[0] < 1.04) - on_left


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("curvature", [0.0, 1 / 150, -1 / 150])
@pytest.mark.parametrize("yaw_error_deg", [0.0, 1.5, -1.5])
def test_only_a_drift_toward_a_near_line_warns_in_any_bend_and_calibration(side, curvature, yaw_error_deg):
    def model(offset_m, drift_mps):
        return published(seen(side * offset_m, side * drift_mps, curvature, yaw_error_deg))

    drifting = model(0.8, 0.3)
    assert warned_side(drifting) == side
    assert list(drifting.meta.desireState) == [1, 0, 0, 0, 0, 0, 0, 0]
    assert sum(list(drifting.meta.desirePrediction)[:8]) == pytest.approx(1)
    assert warned_side(model(0.8, -0.1)) == 0
    assert max(list(model(0.2, 0.1).meta.desirePrediction)[1:8]) < 0.001


def test_the_chance_is_even_when_the_wheel_is_a_second_from_the_line():
    assert crossing_probs(seen(0.5, 0.4)) == pytest.approx((0, 0.9 * 0.5), abs=0.001)


@pytest.mark.parametrize("changes", [{"valid": False}, {"confidence": Confidence.RED}])
def test_lines_that_are_not_trusted_give_no_warning(changes):
    assert warned_side(published(seen(0.8, 0.3), **changes)) == 0
