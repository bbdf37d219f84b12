"""Render one scenario, with the policy's predictions drawn over what it saw."""

from contextlib import ExitStack
from pathlib import Path

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.eval.closed_loop import BuiltIn, OpenSimulator, Outcome, cameras_to_draw, open_pilot, run_scenario
from selfdrive_e2e.eval.pilots import PolicyPilot
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.firmware_shims.stack.process import Stack
from selfdrive_e2e.replay import VideoWriter, draw_overlay


def render_scenario(
    path: Path,
    scenario: Scenario,
    bundle: Bundle,
    pilot: str,
    seed: int,
    simulator: OpenSimulator = BuiltIn,
    *,
    wire: bool | Stack = False,
) -> Outcome:
    """The same run as the one that is scored. While a control steers, the policy looks on."""
    with ExitStack() as stack:
        world = stack.enter_context(simulator(cameras_to_draw(bundle, wire), seed)).start(scenario)
        steering = stack.enter_context(open_pilot(bundle, pilot, scenario, world, wire))
        video = stack.enter_context(VideoWriter(path))
        looking = steering if pilot == "policy" else PolicyPilot(bundle)

        def watch(step: int) -> None:
            if looking is not steering:
                looking.steer(world, step, 0)
            assert looking.frames is not None and looking.prediction is not None
            frame = looking.frames.wide or looking.frames.narrow
            caption = f"{pilot} steers, true offset {world.truth().offset_m:+.2f} m"
            video.write(draw_overlay(frame, looking.prediction, world.vehicle(), caption=caption))

        return run_scenario(scenario, steering, world, finish=True, watch=watch)
