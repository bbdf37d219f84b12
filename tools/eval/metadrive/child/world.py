"""MetaDrive's engine with one road and one car. Its axes are x forward and y right; Panda3D's y is the opposite."""

import math
from typing import Any

from metadrive import MetaDriveEnv
from metadrive.component.vehicle.vehicle_type import StaticDefaultVehicle
from metadrive.engine.core.our_pbr import OurPipeline
from metadrive.engine.engine_utils import initialize_engine
from panda3d.core import loadPrcFileData

from .camera import PinholeCamera
from .roads import build_road
from .wire import Fields

_PHYSICS_STEP_S = 1 / 60  # the nearest to MetaDrive's 0.02 s that divides the policy's step
_MAX_SPEED_KM_H = 200


class _UnseenCar(StaticDefaultVehicle):  # type: ignore[misc]
    """The cameras are inside it, so it needs neither a model nor sensors."""

    render = False

    def setup_sensors(self) -> None:
        pass


def _start_engine() -> Any:
    loadPrcFileData("", "load-display p3headlessgl\nframebuffer-multisample 0\nmultisamples 0")
    # This is the main window's pass, which nobody sees. It insists on 16 samples a pixel, and Mesa has 4.
    OurPipeline._setup_tonemapping = lambda _: None
    config = {
        "image_observation": True,
        "multi_thread_render": False,
        "show_interface": False,
        "show_fps": False,
        "physics_world_step_size": _PHYSICS_STEP_S,
        "vehicle_config": {"need_navigation": False, "lidar": {"num_lasers": 0, "distance": 0}},
    }
    engine = initialize_engine(MetaDriveEnv(config).config)
    engine.seed(0)
    engine.pbrpipe.msaa_samples = 0
    engine.win.setActive(False)
    engine.world_light.direction_np.node().setShadowCaster(False)
    engine.world_light.step((0, 0))  # aims the sun, from the same direction wherever the car is
    # Drawn last, the grass and the sky are shaded only where they show.
    engine.terrain.origin.setBin("fixed", 0)
    engine.sky_box.origin.setBin("fixed", 1)
    return engine


class World:
    def __init__(self) -> None:
        self._engine = _start_engine()
        self._mount = self._engine.render.attachNewNode("cameras")
        self._cameras: list[PinholeCamera] = []
        self._roads: dict[tuple[object, ...], tuple[Any, Any]] = {}
        self._map: Any = None
        self._lane: Any = None
        self._car = _UnseenCar(self._engine.global_config["vehicle_config"].copy(), random_seed=0)
        self._car.update_config({"max_speed_km_h": _MAX_SPEED_KM_H})
        self._car.attach_to_world(self._engine.worldNP, self._engine.physics_world)

    def place(self, road: Fields, along_m: float, offset_m: float, speed_mps: float) -> Fields:
        """Put the car on `road` (the arguments of `build_road`), moving along its lane."""
        self._load(road)
        heading = self._lane.heading_theta_at(along_m)
        self._car.reset(position=self._lane.position(along_m, offset_m), heading=math.degrees(heading))
        self._car.set_velocity([math.cos(heading), math.sin(heading)], speed_mps)
        return self._state()

    def drive(self, steering_rad: float, throttle: float, seconds: float) -> Fields:
        """Steering is the front wheels' angle, positive to the right. A negative throttle brakes."""
        self._car.before_step([-math.degrees(steering_rad) / self._car.max_steering, throttle])
        for _ in range(round(seconds / _PHYSICS_STEP_S)):
            self._engine.step_physics_world()
        return self._state()

    def render(self, cameras: list[Fields], height_m: float) -> bytes:
        """Each camera's BGRA picture, one after another. The cameras are made once, at the first call."""
        self._cameras = self._cameras or [PinholeCamera(self._mount, **camera) for camera in cameras]
        chassis = self._car.origin
        self._mount.setPosHpr(chassis.getX(), chassis.getY(), height_m, chassis.getH(), 0, 0)
        self._engine.graphicsEngine.renderFrame()
        return b"".join(camera.bgra() for camera in self._cameras)

    def _load(self, road: Fields) -> None:
        key = tuple(sorted(road.items()))
        if key not in self._roads:
            self._roads[key] = build_road(**road)
        road_map, self._lane = self._roads[key]
        if road_map is self._map:
            return
        if self._map is not None:
            self._map.detach_from_world()
        self._map = road_map
        road_map.attach_to_world()
        for texture in self._engine.render.findAllTextures():
            texture.setAnisotropicDegree(1)  # in software it takes minutes a frame

    def _state(self) -> Fields:
        along_m, offset_m = self._lane.local_coordinates(self._car.position)
        lane_heading = self._lane.heading_theta_at(along_m)
        return {
            "along_m": float(along_m),
            "offset_m": float(offset_m),
            "heading_error_rad": math.remainder(self._car.heading_theta - lane_heading, math.tau),
            "speed_mps": float(self._car.speed),
            "yaw_rate_rps": -self._car.body.getAngularVelocity().z,
        }
