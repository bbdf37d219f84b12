"""Drive scenarios in any simulator, in this process or in several."""

import atexit
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.eval.cruise_control import CruiseControl
from selfdrive_e2e.eval.device_camera import DeviceWindows
from selfdrive_e2e.eval.leads import true_lead
from selfdrive_e2e.eval.openpilot.pilot import openpilot_pilot
from selfdrive_e2e.eval.pilots import PILOTS, Pilot
from selfdrive_e2e.eval.scenarios import IMPULSE_STEP, WATCHING_STEPS, LongitudinalTrace, Scenario
from selfdrive_e2e.eval.wire import wire_pilot
from selfdrive_e2e.eval.world import Paced, Truth, World
from selfdrive_e2e.firmware_shims.stack.process import Stack
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.jobs.workers import in_workers
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S

_LOST_LANES = 3


class ScenarioSimulator(Protocol):
    def start(self, scenario: Scenario) -> World: ...


OpenSimulator = Callable[
    [tuple[Camera, Camera], int], AbstractContextManager[ScenarioSimulator]
]  # from cameras and seed


@dataclass(frozen=True)
class BuiltIn(AbstractContextManager["BuiltIn"]):
    cameras: tuple[Camera, Camera]
    seed: int

    def start(self, scenario: Scenario) -> World:
        return scenario.build(self.cameras, self.seed)

    def __exit__(self, *_: object) -> None:
        """It holds nothing to release."""


@dataclass(frozen=True)
class Outcome:
    """Arrays have one entry for each step that was driven."""

    scenario: Scenario
    offsets_m: Floats  # from the centre of the starting lane
    lane_widths_m: Floats
    speeds_mps: Floats
    lateral_mps2: Floats
    position_errors_m: Floats  # the offset by the policy's own lane lines, minus the true one; NaN if it drew none
    disengaged: bool = False  # at the last step: openpilot let go, or without it, a message was invalid
    longitudinal: LongitudinalTrace | None = None
    alert_steps: Mapping[str, int] = field(default_factory=dict)  # when each take-over alert first showed

    @property
    def alerts(self) -> list[str]:
        return [name for name, step in self.alert_steps.items() if step < self.scored_steps]

    @property
    def longitudinal_fault(self) -> str:
        return (
            self.scenario.longitudinal_fault(self.longitudinal, self.speeds_mps[: self.scored_steps])
            if self.longitudinal
            else ""
        )

    @property
    def passed(self) -> bool:
        failed = self.disengaged or self.longitudinal_fault or self.alerts
        return not failed and self.scenario.passes(self.offsets_m, self.lane_widths_m)

    @property
    def scored_steps(self) -> int:
        """Figures stop at the first fault, so that they are the same whether or not the run went on."""
        faults = self.scenario.faults(self.offsets_m, self.lane_widths_m)
        return int(faults.argmax()) + 1 if faults.any() else len(faults)

    @property
    def final_error_m(self) -> float:
        last = self.scored_steps - 1
        return float(self.offsets_m[last] - self.scenario.change_side * self.lane_widths_m[last])

    @property
    def jerks_mps3(self) -> Floats:
        return np.diff(self.lateral_mps2, prepend=self.lateral_mps2[0]) / STEP_S


def run_scenario(
    scenario: Scenario, pilot: Pilot, world: World, *, finish: bool = False, watch: Callable[[int], None] | None = None
) -> Outcome:
    """Stops at the first fault, unless told to `finish`. `watch(step)` is called each time the pilot has decided."""
    for step in range(WATCHING_STEPS):
        pilot.steer(world, step, 0)
        world.hold()
    truth, columns = world.truth(), np.empty((8, scenario.steps))
    leads, alert_steps = np.full((2, scenario.steps, 3), np.nan), dict[str, int]()
    cruise = CruiseControl(scenario.speed_mps, truth.speed_mps) if scenario.brakes_on_leads else None
    paced = world if isinstance(world, Paced) else None
    for step in range(scenario.steps):
        curvature = pilot.steer(world, WATCHING_STEPS + step, scenario.change_side * (step == IMPULSE_STEP))
        error_m = _position_error_m(pilot, truth, either_lane=bool(scenario.change_side))
        if watch:
            watch(WATCHING_STEPS + step)
        if paced:
            seen = pilot.leads(world)
            leads[:, step] = [lead or (np.nan,) * 3 for lead in (true_lead(truth), next(iter(seen), None))]
            if cruise:
                paced.accelerate(cruise.accel_mps2(seen, truth.speed_mps))
            elif pilot.has_cruise_control:
                paced.accelerate(pilot.pace(world)[0])
            else:
                paced.pace(*pilot.pace(world))
        warns = pilot.warns_of_collision()
        alerts = ["fcw"] if cruise and (warns or cruise.warns) else pilot.alerts
        alert_steps |= {name: step for name in alerts if name not in alert_steps}
        world.steer(curvature)
        truth = world.truth()
        lateral_mps2 = truth.curvature * truth.speed_mps**2
        columns[:5, step] = truth.offset_m, truth.lane_width_m, truth.speed_mps, lateral_mps2, error_m
        columns[5:, step] = truth.gap_m, truth.stop_line_m, warns
        lost = abs(truth.offset_m) > _LOST_LANES * truth.lane_width_m or min(truth.gap_m, truth.stop_line_m) <= 0
        if lost or pilot.disengaged or (not finish and scenario.faults(*columns[:2, : step + 1])[-1]):
            break
    offsets_m, widths_m, speeds_mps, laterals_mps2, errors_m = columns[:5, : step + 1]
    outcome = Outcome(
        scenario, offsets_m, widths_m, speeds_mps, laterals_mps2, errors_m, pilot.disengaged, alert_steps=alert_steps
    )
    scored = slice(outcome.scored_steps)
    return (
        replace(outcome, longitudinal=LongitudinalTrace(*columns[5:, scored], *leads[:, scored])) if paced else outcome
    )


def _position_error_m(pilot: Pilot, truth: Truth, *, either_lane: bool) -> float:
    if pilot.prediction is None or not pilot.prediction.outputs:
        return np.nan
    error_m = -float(pilot.prediction.outputs["lane_lines"][1:3, 0, 0].mean()) - truth.offset_m
    return error_m - either_lane * round(error_m / truth.lane_width_m) * truth.lane_width_m


def cameras_of(bundle: Bundle) -> tuple[Camera, Camera]:
    return bundle.manifest.narrow_camera, bundle.manifest.wide_camera


def run_suite(
    scenarios: Sequence[Scenario],
    bundle: Bundle,
    pilot: str = "policy",
    seed: int = 0,
    *,
    simulator: OpenSimulator = BuiltIn,
    workers: int = 1,
    finish: bool = False,
    wire: bool | Stack = False,
    ray_address: str | None = None,
) -> Iterator[Outcome]:
    """Outcomes come in order, and do not depend on the number of workers.

    With `wire`, a daemon is the pilot. If `wire` names an openpilot, that stands between the daemon and the car.
    """
    cameras, run = cameras_to_draw(bundle, wire), partial(_run, bundle, pilot, wire, finish)
    if ray_address or min(workers, len(scenarios)) > 1:
        yield from in_workers(partial(_work, simulator, cameras, seed, run), scenarios, workers, ray_address)
        return
    with simulator(cameras, seed) as opened:
        for scenario in scenarios:
            yield run(scenario, opened.start(scenario))


def cameras_to_draw(bundle: Bundle, wire: bool | Stack) -> tuple[Camera, Camera]:
    return DeviceWindows(cameras_of(bundle)).to_draw if wire else cameras_of(bundle)


def open_pilot(
    bundle: Bundle, pilot: str, scenario: Scenario, world: World, wire: bool | Stack
) -> AbstractContextManager[Pilot]:
    if isinstance(wire, Stack):
        windows = DeviceWindows(cameras_of(bundle)) if pilot == "policy" else None
        return openpilot_pilot(wire, bundle, windows, scenario, world)
    if wire:
        return wire_pilot(bundle, DeviceWindows(cameras_of(bundle)), scenario)
    return nullcontext(PILOTS[pilot](bundle))


def _run(bundle: Bundle, pilot: str, wire: bool | Stack, finish: bool, scenario: Scenario, world: World) -> Outcome:
    with open_pilot(bundle, pilot, scenario, world, wire) as opened:
        return run_scenario(scenario, opened, world, finish=finish)


@cache
def _workers_simulator(simulator: OpenSimulator, cameras: tuple[Camera, Camera], seed: int) -> ScenarioSimulator:
    until_worker_ends = ExitStack()
    atexit.register(until_worker_ends.close)
    return until_worker_ends.enter_context(simulator(cameras, seed))


def _work(
    simulator: OpenSimulator,
    cameras: tuple[Camera, Camera],
    seed: int,
    run: Callable[[Scenario, World], Outcome],
    scenario: Scenario,
) -> Outcome:
    return run(scenario, _workers_simulator(simulator, cameras, seed).start(scenario))
