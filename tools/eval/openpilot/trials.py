"""Trials: drives in which the question is what openpilot and the daemon say, and not where the car ends up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.eval.closed_loop import cameras_of
from selfdrive_e2e.eval.device_camera import DeviceWindows
from selfdrive_e2e.eval.openpilot.pilot import OpenpilotPilot, openpilot_pilot
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.eval.scores import alert_figures
from selfdrive_e2e.eval.world import World
from selfdrive_e2e.firmware_shims.stack.process import Stack
from selfdrive_e2e.jobs.workers import in_workers


@dataclass(frozen=True)
class Verdict:
    name: str
    fault: str  # empty if it passed
    alerts: list[str]
    figures: dict[str, float | None]
    contact: bool = False

    @property
    def passed(self) -> bool:
        return not (self.fault or self.contact)


class Trial(Protocol):
    @property
    def scenario(self) -> Scenario: ...

    def run(self, pilot: OpenpilotPilot, world: World) -> Verdict: ...


def run_trials(
    trials: Sequence[Trial], stack: Stack, bundle: Bundle, pilot: str = "policy", seed: int = 0, workers: int = 1
) -> Iterator[Verdict]:
    return in_workers(partial(_run, stack, bundle, pilot, seed), trials, workers)


def trial_scores(verdicts: Sequence[Verdict]) -> dict[str, Any]:
    return {
        "passed": sum(verdict.passed for verdict in verdicts),
        "total": len(verdicts),
        "contacts": sum(verdict.contact for verdict in verdicts),
        **alert_figures([verdict.alerts for verdict in verdicts]),
        "scenarios": {
            v.name: {"passed": v.passed, "fault": v.fault, "alerts": v.alerts, **v.figures} for v in verdicts
        },
    }


def _run(stack: Stack, bundle: Bundle, pilot: str, seed: int, trial: Trial) -> Verdict:
    windows = DeviceWindows(cameras_of(bundle))
    world = trial.scenario.build(windows.to_draw, seed)
    with openpilot_pilot(stack, bundle, windows if pilot == "policy" else None, trial.scenario, world) as opened:
        return trial.run(opened, world)
