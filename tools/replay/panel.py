"""The overlay's status panel and labels."""

from functools import lru_cache

import cv2
import numpy as np

from selfdrive_e2e.action import MIN_ROAD_PROB
from selfdrive_e2e.prediction import Confidence, LaneChangeState, Outputs, Prediction
from selfdrive_e2e.recordings.picture import Bgr
from selfdrive_e2e.replay.answer import light_of
from selfdrive_e2e.self_check import GREEN_VISIBILITY
from selfdrive_e2e.vehicle import VehicleState

Colour = tuple[int, int, int]

GREEN: Colour = (110, 225, 40)
AMBER: Colour = (30, 190, 255)
RED: Colour = (70, 70, 245)
GREY: Colour = (185, 185, 185)
WHITE: Colour = (255, 255, 255)
LIGHT_COLOURS = {"green": GREEN, "amber": AMBER, "red": RED}

_FONT = cv2.FONT_HERSHEY_SIMPLEX
_CONFIDENCE = {Confidence.GREEN: ("high", GREEN), Confidence.YELLOW: ("medium", AMBER), Confidence.RED: ("low", RED)}


def draw_panel(image: Bgr, prediction: Prediction, vehicle: VehicleState, caption: str) -> None:
    """Draw the state of the policy in the top left corner, where a road picture has only sky."""
    rows = _rows(prediction, vehicle)
    scale = _font_scale(image)
    line = round(40 * scale)
    margin = line // 2
    value_x = 2 * margin + _width("confidence  ", scale)
    # Sized for the longest usual value, so that the panel does not twitch as numbers change.
    values = ["0.00000 /m right", *(value for _, value, _ in rows)]
    right = max(value_x + max(_width(value, scale) for value in values), 2 * margin + _width(caption, scale)) + margin
    backdrop = image[margin : 2 * margin + line * (len(rows) + bool(caption)), margin:right]
    backdrop >>= 2
    y = margin + line
    for name, value, colour in rows:
        _put(image, name, (2 * margin, y), scale, GREY)
        _put(image, value, (value_x, y), scale, colour)
        y += line
    _put(image, caption, (2 * margin, y), scale, GREY)


def draw_label(image: Bgr, text: str, centre: tuple[int, int], colour: Colour) -> None:
    """Text with a shadow, centred on a point of its baseline."""
    scale = _font_scale(image)
    x, y = centre[0] - _width(text, scale) // 2, centre[1]
    _put(image, text, (x + 1, y + 1), scale, (0, 0, 0))
    _put(image, text, (x, y), scale, colour)


def _rows(prediction: Prediction, vehicle: VehicleState) -> list[tuple[str, str, Colour]]:
    rows = [("confidence", *_CONFIDENCE[prediction.confidence])]
    if not prediction.valid:
        rows = [("not valid", prediction.reason[:40], RED)]
    if vehicle.speed_mps is not None:
        rows.append(("speed", f"{3.6 * vehicle.speed_mps:.0f} km/h", WHITE))
    elif prediction.outputs:
        rows.append(("speed", f"{3.6 * np.linalg.norm(prediction.outputs['translation_mps']):.0f} km/h (est.)", WHITE))
    curvature = round(prediction.desired_curvature, 5)
    side = "" if curvature == 0 else "right" if curvature > 0 else "left"
    colour = WHITE if prediction.valid else GREY
    rows.append(("curvature", f"{abs(curvature):.5f} /m {side}", colour))
    rows.append(("accel", f"{prediction.desired_accel:+.2f} m/s2" + " stop" * prediction.should_stop, colour))
    if prediction.lane_change_state != LaneChangeState.OFF:
        waiting = prediction.lane_change_state == LaneChangeState.PRE_LANE_CHANGE
        rows.append(("new lane", prediction.lane_change_direction.name.lower() + ", waiting" * waiting, AMBER))
    return rows + _sight_rows(prediction.outputs) if prediction.outputs else rows


def _sight_rows(outputs: Outputs) -> list[tuple[str, str, Colour]]:
    """Only what is out of the ordinary."""
    roadless = "road_prob" in outputs and outputs["road_prob"].item() < MIN_ROAD_PROB
    rows = [("road", "none seen", RED)] if roadless else []
    if (light := light_of(outputs)) in LIGHT_COLOURS:
        line = f", {outputs['stop_line_m'].item():.0f} m" if "stop_line_m" in outputs else ""
        rows.append(("light", f"{light}{line}", LIGHT_COLOURS[light]))
    if "visibility" in outputs and (worse := outputs["visibility"].min()) < GREEN_VISIBILITY:
        rows.append(("visibility", f"{worse:.0%}", AMBER))
    return rows


def _font_scale(image: Bgr) -> float:
    return float(max(0.42, np.sqrt(image.shape[0] * image.shape[1]) / 1450))


@lru_cache(maxsize=256)
def _width(text: str, scale: float) -> int:
    return int(cv2.getTextSize(text, _FONT, scale, _thickness(scale))[0][0])


def _thickness(scale: float) -> int:
    return max(1, round(1.8 * scale))


def _put(image: Bgr, text: str, origin: tuple[int, int], scale: float, colour: Colour) -> None:
    cv2.putText(image, text, origin, _FONT, scale, colour, _thickness(scale), cv2.LINE_AA)
