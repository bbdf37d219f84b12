"""Film each scene once, and show it to the supervised policy clean and then with each damage.

The true-state driver drives, so every bundle and every damage sees the same moments, and commands compare step by step.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, groupby

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.eval.closed_loop import cameras_of
from selfdrive_e2e.eval.damage.cases import Case, Damage, Scene
from selfdrive_e2e.eval.damage.rules import DAMAGED_STEPS, RECOVERY_STEPS, Commands, Finding, judge
from selfdrive_e2e.eval.pilots import TrueStatePilot
from selfdrive_e2e.eval.scenarios import WATCHING_STEPS
from selfdrive_e2e.eval.world import Paced
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.jobs.workers import in_workers
from selfdrive_e2e.prediction import Confidence
from selfdrive_e2e.supervisor import Supervisor
from selfdrive_e2e.vehicle import VehicleState

Film = Sequence[tuple[FramePair, VehicleState]]

_MARGIN_TAN = 0.08


def run_damage(
    cases: Sequence[Case], bundle: Bundle, seed: int = 0, workers: int = 1, ray_address: str | None = None
) -> Iterator[tuple[Case, Finding]]:
    """Results come in order. A worker takes a whole scene."""
    by_scene = [list(group) for _, group in groupby(cases, lambda case: case.scene)]
    findings = in_workers(partial(_run_scene, bundle, seed), by_scene, workers, ray_address)
    return zip(cases, chain.from_iterable(findings), strict=True)


def film_scene(scene: Scene, cameras: tuple[Camera, Camera], seed: int) -> Film:
    """`cameras` are the model's."""
    lenses = cameras if scene.one_camera else (_with_margin(cameras[0]), _with_margin(cameras[1]))
    world, pilot, film = scene.scenario.build(lenses, seed), TrueStatePilot(), []
    for step in range(WATCHING_STEPS + DAMAGED_STEPS + RECOVERY_STEPS):
        film.append((world.render(step), world.vehicle()))
        if isinstance(world, Paced):
            world.pace(*pilot.pace(world))
        world.steer(pilot.steer(world, step, 0))
    return film


def _with_margin(model: Camera) -> Camera:
    """As a real camera sees more than the model reads, a wrong calibration must not show it a black border."""
    reaches = max(model.cx, model.width - 1 - model.cx), max(model.cy, model.height - 1 - model.cy)
    width, height = (2 * math.ceil(reach + _MARGIN_TAN * model.focal_px) for reach in reaches)
    return Camera.centred(width, height, model.focal_px)


def _run_scene(bundle: Bundle, seed: int, cases: Sequence[Case]) -> list[Finding]:
    driver, film = Driver(bundle), film_scene(cases[0].scene, cameras_of(bundle), seed)
    clean = _commands(driver, film, None)
    return [judge(clean, _commands(driver, film, case.damage), blinds=case.damage.blinds) for case in cases]


def _commands(driver: Driver, film: Film, damage: Damage | None) -> Commands:
    driver.reset()
    supervisor, rows, reason = Supervisor(driver), [], ""
    for count, (frames, vehicle) in enumerate(film, -WATCHING_STEPS):
        if damage and 0 <= count < DAMAGED_STEPS:
            shown = damage.frames(frames, film[WATCHING_STEPS][0], count)
            said = supervisor.step(shown, damage.vehicle(vehicle)).prediction
            reason = said.reason or reason
        else:
            said = supervisor.step(frames, vehicle).prediction
        lateral_mps2 = said.desired_curvature * (vehicle.speed_mps or 0.0) ** 2
        rows.append((said.valid, said.confidence is Confidence.GREEN, lateral_mps2, said.desired_accel))
    valid, green, laterals_mps2, accels_mps2 = np.array(rows[WATCHING_STEPS:]).T
    return Commands(valid > 0, green > 0, laterals_mps2, accels_mps2, reason)
