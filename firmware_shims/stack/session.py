"""One drive: openpilot's processes and a daemon, on rings and params that nothing else uses."""

import atexit
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.car_side import MsgqCar, Reply, openpilot_prefix
from selfdrive_e2e.firmware_shims.checkout import load_msgq
from selfdrive_e2e.firmware_shims.daemon_process import DaemonProcess
from selfdrive_e2e.firmware_shims.link import Bus
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.services import PUBLISHED
from selfdrive_e2e.firmware_shims.stack.process import Stack, StackProcess
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Euler
from selfdrive_e2e.prediction import Prediction

STEP_NS = 50_000_000
GRAVITY_MPS2 = 9.81
_START_NS = 20_000_000_000  # openpilot takes a service that it has never heard for alive until its clock reads 10 s
_START_UP_S = 2.0  # for processes in real time to open their rings
_CAMERAD_BUFFERS = 18


@dataclass(frozen=True)
class CarSetup:
    """What openpilot knows of the car when it starts."""

    set_speed_mps: float
    lateral_delay_s: float = 0.25
    longitudinal_delay_s: float = 0.3
    left_hand_traffic: bool = False
    calibrated: bool = True  # to zero angles and `camera_height_m`; otherwise calibrationd starts from cold
    camera_height_m: float = DEFAULT_HEIGHT_M


@dataclass(frozen=True)
class CarState:
    """The car's sensors and switches. Right is positive, except for the torque. The IMU is in the device's axes."""

    speed_mps: float
    accel_mps2: float
    curvature: float
    rotation_rps: Euler
    specific_force_mps2: Euler
    cruise_on: bool = False
    blinker_side: int = 0
    steering_torque: float = 0.0
    reversing: bool = False  # as in most cars, the speed is positive all the same


@dataclass(frozen=True)
class Controls:
    """What openpilot commands and shows."""

    engaged: bool
    experimental: bool
    curvature: float
    accel_mps2: float
    alerts: list[str]  # those that asked the driver to take the wheel or to brake, during the last step
    departure_side: int  # of a lane-departure warning on the screen, or 0
    lead_m: float | None  # as radard gives it to the planner
    calibrated: bool
    calibration_rpy_rad: list[float]
    camera_height_m: float | None


class Session:
    """Each step is `advance`, and then `show` or `publish`. So a frame's answer reaches the car one step later."""

    def __init__(self, process: StackProcess, real_time: bool, bus: Bus, car: MsgqCar | None) -> None:
        self._process, self._real_time, self._bus, self._car = process, real_time, bus, car
        self._builder = MessageBuilder()
        self.frame_id, self.time_ns = 0, _START_NS

    def start_cameras(self, like: FramePair) -> None:
        """Before the first step: the daemon takes a moment to connect."""
        assert self._car is not None
        self._car.start_cameras(like, _CAMERAD_BUFFERS)

    def advance(self, state: CarState) -> Controls:
        """Let 50 ms pass, at the end of which the car is in `state`."""
        self.frame_id, self.time_ns = self.frame_id + 1, self.time_ns + STEP_NS
        if self._real_time:
            self.time_ns = time.monotonic_ns() if self.frame_id == 1 else self.time_ns
            time.sleep(max(self.time_ns - time.monotonic_ns(), 0) / 1e9)
        return Controls(**self._process.ask(asdict(state) | {"frame_id": self.frame_id, "time_ns": self.time_ns}))

    def stamped(self, frames: FramePair) -> FramePair:
        """The same pictures, as taken now."""
        stamp = partial(replace, frame_id=self.frame_id, time_ns=self.time_ns)
        return FramePair(stamp(frames.narrow), frames.wide and stamp(frames.wide))

    def show(self, frames: FramePair) -> Reply | None:
        """The daemon's answer to these frames. In real time nothing waits: it is the latest answer, if one is new."""
        assert self._car is not None
        self._car.send_frames(frames)
        if self._real_time:
            return self._car.latest_reply()
        return self._car.wait_for_reply(lambda reply: reply.model.frameId == frames.narrow.frame_id)

    def publish(self, prediction: Prediction) -> Reply:
        """In a session without a daemon, send this in its place."""
        prediction = replace(prediction, frame_id=self.frame_id, wide_frame_id=self.frame_id, time_ns=self.time_ns)
        messages = self._builder.build(prediction, self.time_ns)
        for service, data in messages.items():
            self._bus.send(service, data)
        return Reply(messages)


@contextmanager
def open_session(stack: Stack, setup: CarSetup, model: Path | None) -> Iterator[Session]:
    """`model` is the daemon's bundle. With None, no daemon runs. This process's `OPENPILOT_PREFIX` is set meanwhile."""
    process, release = _started(stack.checkout.root, stack.python), stack.checkout
    from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus  # only now is that the checkout's msgq

    with ExitStack() as resources:
        home = Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="sde2e")))
        resources.enter_context(openpilot_prefix(home.name))
        rings = release.ring_path("modelV2").parent
        rings.mkdir()
        resources.callback(shutil.rmtree, rings, ignore_errors=True)
        variables = {"HOME": str(home), "PARAMS_ROOT": str(home), "OPENPILOT_PREFIX": home.name}
        fields = asdict(setup) | {"experimental": stack.experimental}
        resources.callback(_end_drive, process)
        start = {"variables": variables, "setup": fields, "real_time": stack.real_time, "time_ns": _START_NS}
        cruising = CarState(setup.set_speed_mps, 0.0, 0.0, (0.0, 0.0, 0.0), (0.0, 0.0, -GRAVITY_MPS2))
        process.ask(start | {"state": asdict(cruising) | {"frame_id": 0}})
        time.sleep(_START_UP_S * stack.real_time)
        if model is None:
            bus = resources.enter_context(closing(MsgqBus(PUBLISHED, (), release)))
            yield Session(process, stack.real_time, bus, None)
            return
        flags = ["--transport=msgq", f"--model={model}", f"--openpilot={release.root}", "--allow-simulation-only"]
        flags += ["--camera-timeout-s=600"] * (not stack.real_time)
        bus = resources.enter_context(closing(MsgqBus((), PUBLISHED, release)))
        car = MsgqCar(bus, resources.enter_context(DaemonProcess(flags, variables=variables)))
        resources.callback(car.stop_cameras)
        yield Session(process, stack.real_time, bus, car)


def _end_drive(process: StackProcess) -> None:
    """After an error the child may be in any state, so the next drive gets a new one."""
    if sys.exception() is None:
        process.ask(None)
    else:
        process.close()
        _started.cache_clear()


@cache
def _started(root: Path, python: Path) -> StackProcess:
    process = StackProcess(root, python)
    atexit.register(process.close)
    if process.python_version != sys.version_info[:2]:
        version = ".".join(map(str, process.python_version))
        raise InputError(
            f"this openpilot runs on Python {version}, and the daemon has to load its build of msgq: "
            f"install selfdrive-e2e with Python {version}"
        )
    _use_msgq_of(root)
    return process


_use_msgq_of = cache(load_msgq)  # a process can load it only once
