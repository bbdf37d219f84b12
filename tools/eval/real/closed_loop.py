"""The closed loop: the policy and two controls steer through stretches of a reprojected drive."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.eval.pilots import Pilot, PolicyPilot, StraightPilot, TrueStatePilot
from selfdrive_e2e.eval.real.figures import PATH, POLICY, STRAIGHT, Tallies
from selfdrive_e2e.eval.real.stretches import Kind, Stretch
from selfdrive_e2e.eval.real.world import ReprojectedWorld
from selfdrive_e2e.eval.scenarios import WATCHING_STEPS
from selfdrive_e2e.recordings.picture import Bgr, bgr_from_frame
from selfdrive_e2e.replay import draw_overlay

START_OFFSETS_M = (-0.5, 0.5)
MAX_OFFSET_M = 0.9
KINDS: tuple[Kind, ...] = ("straights", "bends", "junction_turns")
_RANGE_M = 12.0  # frames are 0.2 s apart, so past 38 m/s the nearest is further than training allows


@dataclass(frozen=True, eq=False)
class Run:
    """One stretch, from one side. A pilot's offsets have one entry a step, and end when it strays too far."""

    kind: Kind
    start_s: float
    start_offset_m: float
    steps: int
    offsets_m: Mapping[str, Array]

    def passed(self, pilot: str) -> bool:
        return bool(np.abs(self.offsets_m[pilot]).max() <= MAX_OFFSET_M)

    @property
    def counts(self) -> bool:
        """Not if the driver did what openpilot's limits forbid."""
        return self.passed(PATH)


def steer_through(pilot: Pilot, world: ReprojectedWorld, steps: int, watch: Callable[[], None] = lambda: None) -> Array:
    for step in range(WATCHING_STEPS):
        pilot.steer(world, step, 0)
        world.hold()
    offsets_m = []
    for step in range(WATCHING_STEPS, WATCHING_STEPS + steps):
        curvature = pilot.steer(world, step, 0)
        watch()
        world.steer(curvature)
        offsets_m.append(world.truth().offset_m)
        if abs(offsets_m[-1]) > MAX_OFFSET_M:
            break
    return np.array(offsets_m)


def run_stretch(
    bundle: Bundle, stretch: Stretch, start_s: float, name: str, film: Callable[[Bgr], None] | None
) -> Iterator[Run]:
    """`start_s` and `name` place the stretch for a reader. `film` gets a picture of each of the policy's steps."""
    simulator = ReprojectiveSimulator(stretch.drive, degrade_depth=False, range_m=_RANGE_M)

    def offsets_m(pilot: Pilot, offset_m: float) -> Array:
        world = ReprojectedWorld(stretch, simulator, offset_m)

        def watch() -> None:
            if film and pilot.frames:
                film(_picture(pilot, world, f"{name[-28:]}, from {start_s:.0f} s"))

        return steer_through(pilot, world, stretch.steps, watch)

    for offset_m in START_OFFSETS_M:
        pilots = {POLICY: PolicyPilot(bundle), STRAIGHT: StraightPilot(), PATH: TrueStatePilot()}
        offsets = {who: offsets_m(pilot, offset_m) for who, pilot in pilots.items()}
        yield Run(stretch.kind, start_s, offset_m, stretch.steps, offsets)


def closed_loop_tallies(runs: Sequence[Run]) -> Tallies:
    tallies = Tallies()
    for who in (POLICY, STRAIGHT, PATH):
        scored = [run for run in runs if run.counts or who == PATH]
        for kind in KINDS:
            tallies.add(f"closed_loop.{kind}", who, [run.passed(who) for run in scored if run.kind == kind])
        on_road = [run for run in runs if run.counts and run.kind != "junction_turns"]
        inside = [(np.abs(run.offsets_m[who]) <= MAX_OFFSET_M).sum() / run.steps for run in on_road]
        tallies.add("closed_loop.completed_share", who, inside)
        tallies.add("closed_loop.final_offset_m", who, [abs(run.offsets_m[who][-1]) for run in on_road])
    return tallies


def _picture(pilot: Pilot, world: ReprojectedWorld, place: str) -> Bgr:
    """The wide view with the prediction drawn on it, over the narrow view as it is."""
    assert pilot.frames and pilot.frames.wide and pilot.prediction
    caption = f"{place}: {world.truth().offset_m:+.2f} m"
    wide, narrow = (
        draw_overlay(pilot.frames.wide, pilot.prediction, world.vehicle(), caption=caption),
        pilot.frames.narrow,
    )
    size = wide.shape[1], round(wide.shape[1] * narrow.camera.height / narrow.camera.width)
    return np.asarray(cv2.vconcat([wide, bgr_from_frame(narrow, size)]), np.uint8)
