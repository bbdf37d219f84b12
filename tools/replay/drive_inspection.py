"""Draw a drive's labels and reprojections over its frames, so that a wrong pose, calibration or sign can be seen."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import DEPTH, Array, Drive
from selfdrive_e2e.drives.reprojection import DepthErrors, ReprojectiveSimulator
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, VIEW_FROM_DEVICE, Camera, rotation_from_euler
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.recordings.picture import Bgr, bgr_from_frame
from selfdrive_e2e.replay.overlay import CAR_WIDTH_M, LANE_COLOUR
from selfdrive_e2e.replay.panel import AMBER, GREEN, RED, WHITE, Colour, draw_label
from selfdrive_e2e.replay.video_writer import VideoWriter

TILE_WIDTH_PX = 384
SHEET_FRAMES = 4
_SHEETS = (".png", ".jpg", ".jpeg")
_NEAREST_M = 4.0  # the hottest colour of depth
_FIXED_GREY = 110  # no depth: it travels with the car


def write_inspection(drive: Drive, out: Path, offset_m: float) -> None:
    """A video of every frame, or a picture of a few."""
    if not 0 <= offset_m < ReprojectiveSimulator.RANGE_M:
        raise InputError(f"--offset-m must be from 0 to under {ReprojectiveSimulator.RANGE_M:g}, not {offset_m:g}")
    if out.suffix.lower() not in (".mp4", *_SHEETS):
        raise InputError(f"--out must end in .mp4, .png or .jpg, not {out.name}")
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix.lower() in _SHEETS:
        frames = np.unique((np.arange(SHEET_FRAMES) + 0.5) * len(drive) // SHEET_FRAMES).astype(int)
        with replacing(out) as partial:
            partial.write_bytes(
                cv2.imencode(out.suffix.lower(), np.vstack(list(_draw(drive, frames, offset_m))))[1].data
            )
        return
    with VideoWriter(out, max(round(drive.rate_hz), 1)) as video:
        for image in _draw(drive, np.arange(len(drive)), offset_m):
            video.write(image)


def _draw(drive: Drive, frames: Array, offset_m: float) -> Iterator[Bgr]:
    """A row for each camera: labels, and with depth the view from the left, the view from the right, and depth."""
    arrays = dict(drive.arrays)
    simulator = ReprojectiveSimulator(drive) if arrays.keys() >= set(DEPTH) else None
    for frame in frames.tolist():
        row = {name: values[frame] for name, values in arrays.items()}
        shifts = {"": 0.0} | ({"left": -offset_m, "right": offset_m} if simulator else {})
        tiles: list[list[Bgr]] = [[], []]
        for side, shift_m in shifts.items():
            pose, pictures = row["world_from_camera"].copy(), (row["narrow"], row["wide"])
            if simulator and side:
                pose[:3, 3] += shift_m * pose[:3, 1]
                pictures = simulator.render(frame, pose, DepthErrors.none())
            for number, (camera, i420) in enumerate(zip(drive.cameras, pictures, strict=True)):
                tiles[number].append(_labelled(i420, camera, row, shift_m, wide=number == 1))
            impulse = {1.0: ", changing left", 2.0: ", changing right"}.get(float(row.get("impulse_side", 0)), "")
            caption = f"{offset_m:g} m {side}" if side else f"frame {frame}, {3.6 * row['speed_mps']:.0f} km/h{impulse}"
            draw_label(tiles[1][-1], caption, (TILE_WIDTH_PX // 2, 16), WHITE)
        draw_label(tiles[0][0], _lead_caption(row), (TILE_WIDTH_PX // 2, len(tiles[0][0]) - 8), AMBER)
        for number, name in enumerate(DEPTH if simulator else ()):
            heat = np.sqrt(np.clip(np.nan_to_num(_NEAREST_M / np.maximum(row[name], 0.1), nan=0), 0, 1))
            coloured = cv2.applyColorMap((255 * heat.astype(np.float32)).astype(np.uint8), cv2.COLORMAP_TURBO)
            coloured[np.isnan(row[name])] = _FIXED_GREY
            tiles[number].append(np.asarray(cv2.resize(coloured, tiles[number][0].shape[1::-1]), np.uint8))
        yield np.vstack([np.hstack(camera_tiles) for camera_tiles in tiles])


def _lead_caption(row: dict[str, Array]) -> str:
    prob = row["lead_probs"][0] if "lead_probs" in row else np.nan
    if not prob >= 0.5 or "leads" not in row:
        return "no lead" if prob < 0.5 else "lead unknown"
    x, _, speed_mps, _ = row["leads"][0, 0]
    return f"lead {x:.0f} m" + (f", {3.6 * speed_mps:.0f} km/h" if np.isfinite(speed_mps) else "")


def _road_z_m(row: dict[str, Array], x_m: float, height_m: float) -> float:
    """Under the plan or the lane's lines, whichever reaches nearer to `x_m`, and on at that slope."""
    curves = [np.c_[LINE_DISTANCES_M, line[:, 1] - height_m] for line in row.get("lane_lines", np.empty(0))[1:3]]
    points = np.vstack([*curves, row["plan"][:, :3:2] if "plan" in row else np.empty((0, 2))])
    points = points[(points[:, 0] > 5) & np.isfinite(points[:, 1])]
    x, z = min(points.tolist(), key=lambda point: abs(point[0] - x_m), default=(1.0, 0.0))
    return float(height_m + z * x_m / x)


def _labelled(i420: Array, camera: Camera, row: dict[str, Array], shift_m: float, wide: bool) -> Bgr:
    scale = TILE_WIDTH_PX / camera.width
    image = bgr_from_frame(Frame.from_i420(i420, camera), (TILE_WIDTH_PX, round(camera.height * scale)))
    camera_from_calib = rotation_from_euler(row["calibration_rpy"])
    if wide and "wide_from_device_rad" in row:
        camera_from_calib = rotation_from_euler(np.nan_to_num(row["wide_from_device_rad"])) @ camera_from_calib
    pixel_from_calib = camera.intrinsics @ VIEW_FROM_DEVICE @ camera_from_calib

    def line(points: Array, colour: Colour) -> None:
        rays = (points[np.isfinite(points).all(axis=1)] - [0, shift_m, 0]) @ pixel_from_calib.T
        rays = rays[rays[:, 2] > 0.5]
        pixels = np.clip((rays[:, :2] / rays[:, 2:] + 0.5) * scale - 0.5, -1e4, 1e4)
        cv2.polylines(image, [np.round(16 * pixels).astype(np.int32)], False, colour, 1, cv2.LINE_AA, 4)

    height_m = float(np.nan_to_num(row.get("camera_height_m", np.nan), nan=DEFAULT_HEIGHT_M))
    probs = row.get("lane_line_probs", np.ones(4))
    for curve, prob in zip(row.get("lane_lines", ()), probs, strict=False):
        if not prob < 0.5:
            line(np.c_[LINE_DISTANCES_M, curve], LANE_COLOUR)
    for curve in row.get("road_edges", ()):
        line(np.c_[LINE_DISTANCES_M, curve], RED)
    for side in (-0.5, 0.5) if "plan" in row else ():
        line(row["plan"][:, :3] + [0, side * CAR_WIDTH_M, height_m], GREEN)
    if "leads" in row:
        x, y = row["leads"][0, 0, :2]
        corners = [(-0.9, 0), (0.9, 0), (0.9, 1.5), (-0.9, 1.5), (-0.9, 0)]
        line(np.array([(x, y + across, _road_z_m(row, x, height_m) - up) for across, up in corners]), AMBER)
    return image
