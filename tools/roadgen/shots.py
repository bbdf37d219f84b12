"""What both cameras see at one step of an episode."""

import numpy as np

from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Light, Surface
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.episode import Episode
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.scene import Moment, Shot
from selfdrive_e2e.roadgen.sensor import Sensor


def shots_at(episode: Episode, labeller: Labeller, cameras: tuple[Camera, Camera], step: int) -> tuple[Shot, Shot]:
    scene, rig, trip = episode.scene, episode.rig, episode.trip
    vehicles = [vehicle.posed(step, scene.appearance.darkness > 0) for vehicle in episode.vehicles]
    lamps = episode.signal.lamps(step) if episode.signal else []
    vehicles += lamps
    moment = Moment(trip.s[step], trip.speed_mps[step], labeller.lane(step), vehicles, labeller.lead(step), step)
    pose = episode.world_from_camera[step]
    narrow = scene.render(cameras[0], rig.narrow, pose, moment)
    wide = scene.render(cameras[1], rig.wide, rig.world_from_wide(pose), moment)
    if signal := episode.signal:
        light = int(signal.lights[step])
        places = signal.governing.get(light)
        if places is None:
            places = np.array([scene.road.point(lamp.s, lamp.d, lamp.base + lamp.height / 2) for lamp in lamps])
        kind = Surface.GO_LAMP if light == Light.GREEN else Surface.STOP_LAMP
        views = (narrow, wide), cameras, (rig.narrow, rig.wide), (pose, rig.world_from_wide(pose))
        for shot, camera, sensor, at in zip(*views, strict=True):
            if _mark(shot, camera, sensor, (places - at[:3, 3]) @ at[:3, :3], kind):
                episode.lamp_in_view.add(step)
    if episode.turning and episode.conceals_turn(step):
        for shot in (narrow, wide):
            _forget_lanes(shot, episode.turning.start_s - trip.s[step])
    return narrow, wide


def _forget_lanes(shot: Shot, beyond_m: float) -> None:
    """Which lane is ours, and who leads in it, would show the way that the driver means to go."""
    middle = SURFACE_STRIDE_PX // 2
    rows, columns = shot.surface.shape
    far = shot.depth_m[middle::SURFACE_STRIDE_PX, middle::SURFACE_STRIDE_PX][:rows, :columns] > beyond_m
    shot.surface[far & (shot.surface >= Surface.EGO_LANE) & (shot.surface <= Surface.LEAD_VEHICLE)] = Surface.UNKNOWN


def _mark(shot: Shot, camera: Camera, sensor: Sensor, points_m: Array, kind: Surface) -> bool:
    """Label the cells that show points of the camera's frame, if any do.

    A lamp is too small for the renderer's own samples. Depth is NaN outside the rig's window.
    """
    shown = False
    for x, y, z in points_m[points_m[:, 0] > 1]:
        column, row = round(camera.cx + camera.focal_px * y / x), round(camera.cy + camera.focal_px * z / x)
        if 0 <= column < camera.width and 0 <= row < camera.height and shot.depth_m[row, column] > x - 2:
            shot.surface[row // SURFACE_STRIDE_PX, column // SURFACE_STRIDE_PX] = kind
            shown = shown or _clear_of_the_window(camera, sensor, column, row)
    return shown


def _clear_of_the_window(camera: Camera, sensor: Sensor, column: int, row: int) -> bool:
    """A `Recorder` renders whole cells round its window, which it then leans, tapers and blanks beyond."""
    roll, pitch = sensor.window_slant
    if not roll and not pitch:
        return True
    across_px, down_px = abs(column - camera.cx), abs(row - camera.cy)
    side_px = SURFACE_STRIDE_PX + down_px * (abs(roll) + abs(pitch) * camera.width / 2 / camera.focal_px)
    top_px = SURFACE_STRIDE_PX + across_px * abs(roll)
    return side_px <= column < camera.width - side_px and top_px <= row < camera.height - top_px
