"""When a lane change starts and ends, by openpilot's rules. How to drive it is the model's business."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.prediction import LaneChangeDirection as Direction
from selfdrive_e2e.prediction import LaneChangeState as State
from selfdrive_e2e.vehicle import VehicleState

MIN_SPEED_MPS = 20 * 0.44704  # 20 mph; below it a blinker more likely means a turn
DONE_PROBABILITY = 0.02
RISE_NS = 500_000_000  # the model's probability needs this long to rise, so a low one means nothing sooner
FINISHING_NS = 1_000_000_000
TIMEOUT_NS = 10_000_000_000


class LaneChange:
    """Off, then a blinker; a nudge of the wheel that way with a clear blind spot; one impulse; done."""

    def __init__(self) -> None:
        self.state = State.OFF
        self.direction = Direction.NONE
        self._requested = Direction.NONE
        self._was_signalling = False
        self._impulse_ns = 0
        self._finishing_ns = 0
        self._starts: deque[tuple[int, Direction]] = deque(maxlen=16)  # more than fit in any history

    def request(self, direction: Direction) -> None:
        self._requested = direction

    def abort(self) -> None:
        """Stop. A blinker that is still on must be switched off and on again before another lane change."""
        self.state, self.direction = State.OFF, Direction.NONE

    def forget(self) -> None:
        self.abort()
        self._starts.clear()

    def update(self, time_ns: int, vehicle: VehicleState, speed_mps: float, probability: float | None) -> None:
        """`probability` is the model's latest belief that it is changing lane, if it has one."""
        signalled = _signalled(vehicle)
        signalling = signalled != Direction.NONE
        may_start = signalling and speed_mps >= MIN_SPEED_MPS
        requested, self._requested = self._requested, Direction.NONE
        under_way = self.state in (State.STARTING, State.FINISHING)

        if not vehicle.lateral_active or (under_way and time_ns - self._impulse_ns >= TIMEOUT_NS):
            self.abort()
        elif requested != Direction.NONE and self.state != State.STARTING and _is_clear(vehicle, requested):
            self._start(time_ns, requested)
        elif self.state == State.OFF:
            if may_start and not self._was_signalling:
                self.state, self.direction = State.PRE_LANE_CHANGE, signalled
        elif self.state == State.PRE_LANE_CHANGE:
            self.direction = signalled
            if not may_start:
                self.abort()
            elif _is_nudged(vehicle, signalled) and _is_clear(vehicle, signalled):
                self._start(time_ns, signalled)
        elif self.state == State.STARTING:
            if probability is not None and probability < DONE_PROBABILITY and time_ns - self._impulse_ns >= RISE_NS:
                self.state, self._finishing_ns = State.FINISHING, time_ns
        elif time_ns - self._finishing_ns >= FINISHING_NS:
            self.state, self.direction = State.PRE_LANE_CHANGE if signalling else State.OFF, Direction.NONE
        self._was_signalling = signalling

    def write_impulses(self, time_ns: int, spacing_ns: int, out: NDArray[np.float32]) -> None:
        """Fill the model's (slots, [left, right]) input, oldest first. The impulse is gone once the model is done."""
        out.fill(0.0)
        if self.state == State.STARTING and (age := (time_ns - self._impulse_ns) // spacing_ns) < len(out):
            out[-1 - age, 0 if self.direction == Direction.LEFT else 1] = 1.0

    def write_stock_impulses(self, time_ns: int, spacing_ns: int, period_ns: int, out: NDArray[np.float32]) -> None:
        """As `modeld` fills it: an impulse comes one step after the nudge, and stays until it is too old."""
        out.fill(0.0)
        for start_ns, direction in self._starts:
            if 0 <= (age := (time_ns - start_ns - period_ns // 2) // spacing_ns) < len(out):
                out[-1 - age, 0 if direction == Direction.LEFT else 1] = 1.0

    def _start(self, time_ns: int, direction: Direction) -> None:
        self._starts.append((time_ns, direction))
        self.state, self.direction, self._impulse_ns = State.STARTING, direction, time_ns


def _signalled(vehicle: VehicleState) -> Direction:
    if vehicle.left_blinker == vehicle.right_blinker:  # both on: hazard lights
        return Direction.NONE
    return Direction.LEFT if vehicle.left_blinker else Direction.RIGHT


def _is_nudged(vehicle: VehicleState, direction: Direction) -> bool:
    torque_that_way = vehicle.steering_torque if direction == Direction.LEFT else -vehicle.steering_torque
    return vehicle.steering_pressed and torque_that_way > 0


def _is_clear(vehicle: VehicleState, direction: Direction) -> bool:
    return not (vehicle.left_blind_spot if direction == Direction.LEFT else vehicle.right_blind_spot)
