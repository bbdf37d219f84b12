"""Draw a prediction on the picture it was made from."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Calibration, Homography
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.prediction import Outputs, Prediction
from selfdrive_e2e.recordings.picture import Bgr, bgr_from_frame
from selfdrive_e2e.replay.answer import light_of
from selfdrive_e2e.replay.panel import AMBER, GREEN, GREY, LIGHT_COLOURS, RED, WHITE, Colour, draw_label, draw_panel
from selfdrive_e2e.vehicle import VehicleState

Points = NDArray[np.float64]

MIN_WIDTH_PX, MAX_SIDE_PX = 640, 1928
COMPACT_WIDTH_PX = 512  # A qcamera is wider, so its pictures are drawn on as they are.
NEAREST_M, FARTHEST_M = 1.0, 100.0
CAR_WIDTH_M = 1.8
LINE_WIDTH_M = 0.1
MIN_LINE_PROB = 0.2
MIN_PROB = 0.5  # Of a lead, and of there being a road to put a path and edges on.
LANE_COLOUR: Colour = (255, 200, 40)  # No road paint is this blue, so a miss shows.
_SUBPIXEL_BITS = 4
_AS_OPAQUE = 0.7  # Blending takes most of the time, and on a thin line this much hardly shows.
_STOP_LINE_WIDTH_M = 3.6
_WIDTHS_M = np.array([CAR_WIDTH_M, *[2 * LINE_WIDTH_M] * 2, *[LINE_WIDTH_M] * 4])
_SPACING = np.linspace(0.0, 1.0, 24) ** 2  # of a strip's points: closer together near the car, where they look larger
_STATIONS_M = NEAREST_M + (FARTHEST_M - NEAREST_M) * _SPACING
_STATIONS_FROM_GRID = np.array(
    [np.interp(_STATIONS_M, LINE_DISTANCES_M, row) for row in np.eye(len(LINE_DISTANCES_M))]
).T
_BEFORE, _AFTER = ((np.arange(len(_SPACING)) + side).clip(0, len(_SPACING) - 1) for side in (-1, 1))
_ACROSS_FROM_ALONG = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0]])
_BAR = np.array([[0.0, side / 2, 0.0] for side in (-1, 1, 1, -1)])
_ARROWHEAD = np.array([[0, 0.4], [1, 1.6], [0, 1.2], [-1, 1.6]])


def draw_overlay(
    frame: Frame,
    prediction: Prediction,
    vehicle: VehicleState,
    *,
    caption: str = "",
    height_m: float | None = None,
    compact: bool = False,
) -> Bgr:
    """Return the frame as a new BGR image with the path, lane lines, road edges, lead, stop line and a panel.

    The path lies `height_m` below the camera. By default that is the policy's own estimate, as for its lines.
    A narrow frame is enlarged by a whole factor or, if `compact`, only as far as the panel needs.
    """
    camera = frame.camera
    enlargement = max(COMPACT_WIDTH_PX / camera.width, 1) if compact else -(-MIN_WIDTH_PX // camera.width)
    scale = min(enlargement, MAX_SIDE_PX / max(camera.width, camera.height))
    image = bgr_from_frame(frame, (round(camera.width * scale), round(camera.height * scale)))
    outputs = prediction.outputs
    if outputs:
        image_from_camera = np.array([[scale, 0, (scale - 1) / 2], [0, scale, (scale - 1) / 2], [0, 0, 1]])
        device_from_calib = (vehicle.calibration or Calibration()).device_from_calib
        canvas = _Canvas(image, image_from_camera @ camera.intrinsics @ VIEW_FROM_DEVICE @ device_from_calib)
        height_m = float(outputs["camera_height_m"][0]) if height_m is None else height_m
        _draw_road(canvas, outputs, height_m, prediction.valid)
    draw_panel(image, prediction, vehicle, caption)
    return image


@dataclass(frozen=True)
class _Canvas:
    image: Bgr
    image_from_calib: Homography

    def project(self, points: Points) -> Points:
        rays = points @ self.image_from_calib.T
        # Far off the picture is as good as behind the camera, and fits in an integer.
        return (rays[..., :2] / np.maximum(rays[..., 2:], 0.05)).clip(-1e4, 1e4)

    def ribbons(self, centres: Points, widths_m: Points) -> Points:
        """The outlines in the picture of strips on the road: (strips, points, 3) to (strips, 2 * points, 2)."""
        along = centres[:, _AFTER, :2] - centres[:, _BEFORE, :2]
        along *= (widths_m[:, None] / 2 / (np.hypot(along[..., 0], along[..., 1]) + 1e-9))[..., None]
        across = along @ _ACROSS_FROM_ALONG
        return self.project(np.concatenate([centres - across, (centres + across)[:, ::-1]], axis=1))

    def fill(self, outlines: Points, paints: Sequence[tuple[Colour, float]]) -> None:
        """Each outline with its colour and opacity."""
        corners = np.rint(outlines * 2**_SUBPIXEL_BITS).astype(np.int32)
        for outline, (colour, opacity) in zip(corners, paints, strict=True):
            if opacity >= _AS_OPAQUE:
                cv2.fillPoly(self.image, [outline], colour, cv2.LINE_AA, _SUBPIXEL_BITS)
            if not 0 < opacity < _AS_OPAQUE:
                continue
            x, y, width, height = (side >> _SUBPIXEL_BITS for side in cv2.boundingRect(outline))
            left, top = max(x - 1, 0), max(y - 1, 0)
            region = self.image[top : max(y + height + 3, 0), left : max(x + width + 3, 0)]
            if region.size:
                painted, offset = region.copy(), np.array([left, top], np.int32) << _SUBPIXEL_BITS
                cv2.fillPoly(painted, [outline - offset], colour, cv2.LINE_AA, _SUBPIXEL_BITS)
                cv2.addWeighted(painted, opacity, region, 1 - opacity, 0, dst=region)


def _draw_road(canvas: _Canvas, outputs: Outputs, height_m: float, valid: bool) -> None:
    has_lead = outputs["lead_probs"].item(0) > MIN_PROB
    has_road = "road_prob" not in outputs or outputs["road_prob"].item() > MIN_PROB
    lead_x, lead_y = outputs["leads"][0, 0, :2].tolist()
    centres = np.empty((len(_WIDTHS_M), len(_SPACING), 3))  # the path, two edges and four lane lines
    centres[0] = _stretch(outputs["plan_position"], min(lead_x, FARTHEST_M) if has_lead else FARTHEST_M)
    centres[0, :, 2] += height_m
    centres[1:, :, 0] = _STATIONS_M
    centres[1:, :, 1:] = _STATIONS_FROM_GRID @ np.concatenate([outputs["road_edges"], outputs["lane_lines"]])
    edge_stds_m = outputs["road_edges_std"][:, :16, 0].mean(axis=1).tolist()
    paints = [
        (GREEN if valid else GREY, 0.4 * has_road * (centres[0, 0] != centres[0, -1]).any()),
        *((RED, has_road * min(max(1.0 - std_m / 2, 0.25), 0.8)) for std_m in edge_stds_m),
        *((LANE_COLOUR, 0.85 * prob * (prob > MIN_LINE_PROB)) for prob in outputs["lane_line_probs"].tolist()),
    ]
    canvas.fill(canvas.ribbons(centres, _WIDTHS_M), paints)

    def ground(x_m: float, y_m: float) -> Points:
        road_z = (outputs["lane_lines"][1, :, 1] + outputs["lane_lines"][2, :, 1]) / 2
        return np.array([x_m, y_m, height_m + np.interp(x_m, LINE_DISTANCES_M, road_z) - road_z[0]])

    light = light_of(outputs)
    if light in LIGHT_COLOURS and "stop_line_m" in outputs and (line_m := outputs["stop_line_m"].item()) > NEAREST_M:
        middle_m = float(np.interp(line_m, LINE_DISTANCES_M, outputs["lane_lines"][1:3, :, 0].mean(axis=0)))
        canvas.fill(_bar(canvas, ground(line_m, middle_m), _STOP_LINE_WIDTH_M)[None], [(LIGHT_COLOURS[light], 0.9)])
    if has_lead and lead_x > NEAREST_M:
        _draw_lead(canvas, ground(lead_x, lead_y))


def _stretch(points: NDArray[np.float32], reach_m: float) -> Points:
    """The part of a polyline between NEAREST_M and `reach_m` along it. All of it is one point if there is none."""
    steps = points[1:] - points[:-1]
    travelled = np.concatenate([[0.0], np.hypot(steps[:, 0], steps[:, 1]).cumsum()])
    stations = NEAREST_M + max(min(reach_m, travelled[-1]) - NEAREST_M, 0.0) * _SPACING
    return np.array([np.interp(stations, travelled, axis) for axis in points.T]).T


def _bar(canvas: _Canvas, middle: Points, width_m: float) -> Points:
    """The outline of a line across the road, which is as thick at any distance."""
    corners = canvas.project(middle + width_m * _BAR)
    corners[2:, 1] += canvas.image.shape[1] / 400
    return corners


def _draw_lead(canvas: _Canvas, ground: Points) -> None:
    """A bar one car wide under the lead's bumper, an arrowhead, and the distance."""
    bar, unit = _bar(canvas, ground, CAR_WIDTH_M), max(canvas.image.shape[1], 800) / 100
    tip = (bar[0] + bar[1]) / 2
    tip[1] = min(tip[1], canvas.image.shape[0] - 4.5 * unit)  # A close lead's wheels are below the picture.
    canvas.fill(np.array([bar, tip + unit * _ARROWHEAD]), [(AMBER, 0.95)] * 2)
    draw_label(canvas.image, f"{ground[0]:.0f} m", (int(tip[0]), int(tip[1] + 3.6 * unit)), WHITE)
