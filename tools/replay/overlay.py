"""Draw a prediction on the picture it was made from."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Calibration, Homography
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.prediction import Outputs, Prediction
from selfdrive_e2e.recordings.picture import Bgr, bgr_from_frame
from selfdrive_e2e.replay.panel import AMBER, GREEN, GREY, RED, WHITE, Colour, draw_label, draw_panel
from selfdrive_e2e.vehicle import VehicleState

Points = NDArray[np.float64]

MIN_WIDTH_PX, MAX_SIDE_PX = 640, 1928
NEAREST_M, FARTHEST_M = 1.0, 100.0
CAR_WIDTH_M = 1.8
LINE_WIDTH_M = 0.1
MIN_LINE_PROB = 0.2
MIN_PROB = 0.5  # Of a lead, and of there being a road to put a path and edges on.
LANE_COLOUR: Colour = (255, 200, 40)  # No road paint is this blue, so a miss shows.
_SUBPIXEL_BITS = 4
_BAND_PX = 48


def draw_overlay(
    frame: Frame,
    prediction: Prediction,
    vehicle: VehicleState,
    *,
    caption: str = "",
    height_m: float | None = None,
    compact: bool = False,
) -> Bgr:
    """Return the frame as a new BGR image with the path, lane lines, road edges, lead and a status panel.

    The path lies `height_m` below the camera. By default that is the policy's own estimate, as for its lines.
    A narrow frame is enlarged by a whole factor or, if `compact`, only as far as the panel needs.
    """
    camera = frame.camera
    enlargement = max(MIN_WIDTH_PX / camera.width, 1) if compact else -(-MIN_WIDTH_PX // camera.width)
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
        return np.clip(rays[:, :2] / np.maximum(rays[:, 2:], 0.05), -1e5, 1e5)

    def ribbon(self, centre: Points, width_m: float, colour: Colour, opacity: float) -> None:
        """Lay a strip on the road along `centre`, fading with distance."""
        if len(centre) < 2:
            return
        along = np.gradient(centre[:, :2], axis=0)
        along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-9
        across = width_m / 2 * np.c_[-along[:, 1], along[:, 0], np.zeros(len(centre))]
        self.fill(self.project(np.vstack([centre - across, (centre + across)[::-1]])), colour, opacity, 0.55 * opacity)

    def fill(self, outline: Points, colour: Colour, opacity: float, top_opacity: float) -> None:
        size = self.image.shape[1::-1]
        left, top = np.clip(outline.min(axis=0) - 1, 0, size).astype(int)
        right, bottom = np.clip(outline.max(axis=0) + 2, 0, size).astype(int)
        region = self.image[top:bottom, left:right]
        if not region.size:
            return
        cover = np.zeros(region.shape[:2], np.uint8)
        corners = np.round((outline - [left, top]) * 2**_SUBPIXEL_BITS).astype(np.int32)
        cv2.fillPoly(cover, [corners], (255,), cv2.LINE_AA, _SUBPIXEL_BITS)
        fade = np.linspace(top_opacity / 255, opacity / 255, len(cover), dtype=np.float32)[:, None]
        for row in range(0, len(cover), _BAND_PX):  # A slanted line covers little of its bounding box.
            x, _, width, height = cv2.boundingRect(cover[row : row + _BAND_PX])
            if height:
                band = np.s_[row : row + _BAND_PX, x : x + width]
                alpha = cover[band] * fade[band[0]]
                paint = cv2.merge([np.full(alpha.shape, channel, np.uint8) for channel in colour])
                region[band] = cv2.blendLinear(paint, region[band], alpha, 1 - alpha)


def _draw_road(canvas: _Canvas, outputs: Outputs, height_m: float, valid: bool) -> None:
    has_lead = outputs["lead_probs"][0] > MIN_PROB
    lead_x, lead_y = (float(value) for value in outputs["leads"][0, 0, :2])
    if outputs["road_prob"][0] > MIN_PROB:
        path = outputs["plan_position"] + np.array([0.0, 0.0, height_m])
        reach_m = min(lead_x, FARTHEST_M) if has_lead else FARTHEST_M
        canvas.ribbon(_stretch(path, reach_m), CAR_WIDTH_M, GREEN if valid else GREY, 0.5)
        for edge, std in zip(outputs["road_edges"], outputs["road_edges_std"], strict=True):
            certainty = float(np.clip(1.2 - std[:16, 0].mean() / 2, 0.25, 0.9))
            canvas.ribbon(_stretch(np.c_[LINE_DISTANCES_M, edge], FARTHEST_M), 2 * LINE_WIDTH_M, RED, certainty)
    for line, prob in zip(outputs["lane_lines"], outputs["lane_line_probs"], strict=True):
        if prob > MIN_LINE_PROB:
            canvas.ribbon(_stretch(np.c_[LINE_DISTANCES_M, line], FARTHEST_M), LINE_WIDTH_M, LANE_COLOUR, 0.9 * prob)
    if has_lead and lead_x > NEAREST_M:
        road_z = outputs["lane_lines"][1:3, :, 1].mean(axis=0)
        drop_m = np.interp(lead_x, LINE_DISTANCES_M, road_z) - road_z[0]
        _draw_lead(canvas, np.array([lead_x, lead_y, height_m + drop_m]))


def _stretch(points: Points, reach_m: float) -> Points:
    """The part of a polyline between NEAREST_M and `reach_m` along it, in even steps of log distance."""
    travelled = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(points[:, :2], axis=0), axis=1))]
    reach_m = min(reach_m, travelled[-1])
    if reach_m <= NEAREST_M:
        return points[:0]
    stations = np.geomspace(NEAREST_M, reach_m, 60)
    return np.stack([np.interp(stations, travelled, axis) for axis in points.T], axis=1)


def _draw_lead(canvas: _Canvas, ground: Points) -> None:
    """A bar one car wide under the lead's bumper, an arrowhead, and the distance."""
    half = np.array([0.0, CAR_WIDTH_M / 2, 0.0])
    left, right = canvas.project(np.array([ground - half, ground + half]))
    unit = canvas.image.shape[1] / 100
    tip = (left + right) / 2
    tip[1] = min(tip[1], canvas.image.shape[0] - 4.5 * unit)  # A close lead's wheels are below the picture.
    bar = np.array([0.0, 0.25 * unit])
    canvas.fill(np.array([left, right, right + bar, left + bar]), AMBER, 0.95, 0.95)
    canvas.fill(tip + unit * np.array([[0, 0.4], [1, 1.6], [0, 1.2], [-1, 1.6]]), AMBER, 0.95, 0.95)
    draw_label(canvas.image, f"{ground[0]:.0f} m", (int(tip[0]), int(tip[1] + 3.6 * unit)), WHITE)
