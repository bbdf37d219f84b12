"""Run bundles over steps, on several cores, with exactly the answers of one.

A step follows from the one before, but the network's inputs seldom do: its past frame and features are 0.2 s old. So
other threads run the network for the next few steps, on the inputs that the driver expects to give it. The driver then
takes each step as usual, and uses such a run only if the inputs turn out the same, byte for byte.
"""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import lru_cache

from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver, make_warpers
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Rotation, rotation_from_euler
from selfdrive_e2e.recordings.footage import Step
from selfdrive_e2e.recordings.read_ahead import read_ahead
from selfdrive_e2e.replay.answer import Answer
from selfdrive_e2e.supervisor import Supervisor

WINDOW_STEPS = 4  # 0.2 s: a fifth step would need the features of the first

_rotation = lru_cache(maxsize=WINDOW_STEPS)(rotation_from_euler)


def answers_to(steps: Iterator[Step], bundles: Sequence[Bundle], threads: int) -> Generator[list[Answer], None, None]:
    """For each step in order, an answer from each bundle."""
    policies = [_Policy(bundle) for bundle in bundles]
    if threads == 1:
        yield from ([policy.answer(step) for policy in policies] for step in steps)
        return
    window: deque[tuple[Step, list[Future[_Prepared | None]]]] = deque()

    def answer_oldest() -> list[Answer]:
        step, futures = window.popleft()
        return [policy.answer(step, future.result()) for policy, future in zip(policies, futures, strict=True)]

    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(min(threads, WINDOW_STEPS * len(policies)), "policy"))
        for step in stack.enter_context(closing(read_ahead(steps, WINDOW_STEPS))):
            answers = answer_oldest() if len(window) == WINDOW_STEPS else None
            window.append((step, [policy.prepare(step, pool) for policy in policies]))
            if answers:  # only now, so that the pool has work while they are recorded
                yield answers
        while window:
            yield answer_oldest()


@dataclass(frozen=True, eq=False)
class _Prepared:
    """A step's warped frames, in the inputs of `backend`. If it `has_run`, its outputs follow from those inputs."""

    backend: OnnxRuntimeBackend
    device_from_calib: Rotation
    has_run: bool


class _Slot:
    """The memory in which one step is prepared."""

    def __init__(self, bundle: Bundle, backend: OnnxRuntimeBackend) -> None:
        self.backend = backend
        self._narrow, self._wide = make_warpers(bundle.manifest)

    def prepare(self, step: Step, run: bool) -> _Prepared | None:
        frames, calibration = step.frames, step.vehicle.calibration
        if calibration is None or step.vehicle.fault():
            return None
        device_from_calib = _rotation(tuple(calibration.rpy_rad))
        try:
            self._narrow.warp(frames.narrow, device_from_calib, self.backend.inputs["narrow"])
            self._wide.warp(frames.wide or frames.narrow, device_from_calib, self.backend.inputs["wide"])
            if run:
                self.backend.run()
        except InputError:  # the driver meets it again, and reports it
            return None
        return _Prepared(self.backend, device_from_calib, run)


class _ReusingBackend:
    def __init__(self, own: OnnxRuntimeBackend) -> None:
        self._own, self.inputs, self.outputs = own, own.inputs, own.outputs
        self.prepared: _Prepared | None = None

    def run(self) -> None:
        if self.prepared and self.prepared.has_run:
            early = self.prepared.backend
            if all(array.tobytes() == early.inputs[name].tobytes() for name, array in self.inputs.items()):
                self.outputs = early.outputs
                return
        self.outputs = self._own.outputs
        self._own.run()


class _ReusingDriver(Driver):
    def __init__(self, bundle: Bundle, backend: OnnxRuntimeBackend) -> None:
        self.reusing = _ReusingBackend(backend)
        super().__init__(bundle, backend=self.reusing)

    def _warp(self, frames: FramePair) -> None:
        prepared = self.reusing.prepared
        if prepared is None or prepared.device_from_calib.tobytes() != self.device_from_calib.tobytes():
            super()._warp(frames)
            return
        for name in ("narrow", "wide"):
            self.reusing.inputs[name][...] = prepared.backend.inputs[name]


class _Policy:
    """One bundle, judged by the daemon's rules."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._backend = bundle, OnnxRuntimeBackend(bundle)
        self._driver = _ReusingDriver(bundle, self._backend)
        self._supervisor = Supervisor(self._driver, recording=True)
        self._slots: deque[_Slot] = deque()
        self._last_picture: tuple[int | None, int] | None = None

    def prepare(self, step: Step, pool: ThreadPoolExecutor) -> Future[_Prepared | None]:
        """The step that was prepared `WINDOW_STEPS` calls ago must have been answered: its memory is used again."""
        full = len(self._slots) == WINDOW_STEPS
        slot = self._slots.popleft() if full else _Slot(self._bundle, self._backend.sibling())
        self._slots.append(slot)
        expected = self._driver.expect_inputs(step.frames.narrow.time_ns, step.vehicle, slot.backend.inputs)
        return pool.submit(slot.prepare, step, expected)

    def answer(self, step: Step, prepared: _Prepared | None = None) -> Answer:
        last, self._last_picture = self._last_picture, (step.segment, step.source_frame)
        self._driver.reusing.prepared = prepared
        report = self._supervisor.step(step.frames, step.vehicle, held_picture=self._last_picture == last)
        return Answer(step, replace(report, execution_time_s=0.0))  # so that the log is reproducible
