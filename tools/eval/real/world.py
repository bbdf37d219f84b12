"""A car beside the driven path, that sees the recording reprojected to where it is. Right is positive."""

import math
from collections import deque

import numpy as np

from selfdrive_e2e.action import limit_curvature
from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.reprojection import DepthErrors, ReprojectiveSimulator
from selfdrive_e2e.eval.course import HALF_TRACK_M, STEERING_DELAY_S, STEERING_LAG_S
from selfdrive_e2e.eval.real.stretches import Stretch
from selfdrive_e2e.eval.real.truth import camera_from_body
from selfdrive_e2e.eval.scenarios import WATCHING_STEPS
from selfdrive_e2e.eval.world import Truth, time_ns
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration, rotation_from_euler
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.vehicle import VehicleState

_LANE_M = 4 * HALF_TRACK_M  # nominal: no lane is changed here
_DEAD_STEPS = round((STEERING_DELAY_S - STEERING_LAG_S) / STEP_S)
_DELAY_STEPS = round(STEERING_DELAY_S / STEP_S)


class ReprojectedWorld:
    """The car stays abreast of the recorded one, so that traffic is where it was, and differs in offset and heading.

    Its state is that difference. A camera that is aimed a little off, or slips in a turn, then adds no drift.
    """

    def __init__(self, stretch: Stretch, simulator: ReprojectiveSimulator, offset_m: float) -> None:
        self._drive, self._path, self._simulator = stretch.drive, stretch.path, simulator
        self._camera_from_body, self._errors = camera_from_body(stretch.drive), DepthErrors.none()
        self._calibration_rpy = np.array(stretch.drive.arrays["calibration_rpy"])
        self._left_hand_traffic = bool(stretch.drive.arrays["left_hand_traffic"][stretch.path.frames[stretch.first]])
        self._step, self._offset_m, self._heading_error_rad = stretch.first - WATCHING_STEPS, offset_m, 0.0
        self._settle()

    def vehicle(self) -> VehicleState:
        roll, pitch, yaw = self._calibration_rpy[self._path.frames[self._step]].tolist()
        return VehicleState(
            self._speed_mps,
            Calibration((roll, pitch, yaw)),
            STEERING_DELAY_S,
            left_hand_traffic=self._left_hand_traffic,
        )

    def world_from_camera(self) -> Array:
        body_from_camera = np.eye(4)
        turned = rotation_from_euler((0.0, 0.0, self._heading_error_rad))
        body_from_camera[:3, :3] = turned @ self._camera_from_body[self._path.frames[self._step]].T
        body_from_camera[1, 3] = self._offset_m
        return np.asarray(self._path.world_from_body[self._step] @ body_from_camera)

    def render(self, step: int) -> FramePair:
        pictures = self._simulator.render(int(self._path.frames[self._step]), self.world_from_camera(), self._errors)
        both = zip(pictures, self._drive.cameras, strict=True)
        return FramePair(*(Frame.from_i420(picture, camera, step + 1, time_ns(step)) for picture, camera in both))

    def truth(self) -> Truth:
        holding = self._parallel_curvature(_DELAY_STEPS)
        return Truth(self._offset_m, self._heading_error_rad, self._speed_mps, self._curvature, holding, _LANE_M)

    def hold(self) -> None:
        self._step += 1
        self._settle()

    def steer(self, curvature: float) -> None:
        self._commands.append(limit_curvature(self._commands[-1], curvature, self._speed_mps, STEP_S))
        self._curvature += (self._commands.popleft() - self._curvature) * -math.expm1(-STEP_S / STEERING_LAG_S)
        path_turn_rad = float(self._path.heading_rad[self._step + 1] - self._path.heading_rad[self._step])
        # Inside a bend, there is less road to cover.
        along_m = self._speed_mps * STEP_S - self._offset_m * path_turn_rad
        turn_rad = self._curvature * along_m / math.cos(self._heading_error_rad) - path_turn_rad
        self._offset_m += along_m * math.tan(self._heading_error_rad + turn_rad / 2)
        self._heading_error_rad += turn_rad
        self._step += 1

    @property
    def _speed_mps(self) -> float:
        return float(self._path.speed_mps[self._step])

    def _parallel_curvature(self, steps_ahead: int) -> float:
        bend = self._path.curvature(self._step + steps_ahead)
        return bend / max(1 - bend * self._offset_m, 0.1)

    def _settle(self) -> None:
        """As the driver would leave the steering, with the commands for the path already under way."""
        self._curvature = self._parallel_curvature(0)
        self._commands = deque(map(self._parallel_curvature, range(_DELAY_STEPS - _DEAD_STEPS, _DELAY_STEPS)))
