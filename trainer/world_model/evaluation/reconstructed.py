"""Any simulator as seen through a tokenizer, to show what the tokenizer costs a policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.closed_loop import OpenSimulator, ScenarioSimulator
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.eval.world import Paced, World
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.trainer.models.world_config import CELL_PX
from selfdrive_e2e.trainer.world_model.storage import load_tokenizer
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer


@dataclass(frozen=True)
class Reconstructed:
    """An `OpenSimulator` that can be sent to workers."""

    simulator: OpenSimulator
    tokenizer: Path

    @contextmanager
    def __call__(self, cameras: tuple[Camera, Camera], seed: int) -> Iterator[ScenarioSimulator]:
        torch.set_num_threads(1)
        tokenizer = load_tokenizer(self.tokenizer)
        with self.simulator(cameras, seed) as opened:
            yield _Simulator(opened, tokenizer)


@dataclass(frozen=True)
class _Simulator:
    simulator: ScenarioSimulator
    tokenizer: Tokenizer

    def start(self, scenario: Scenario) -> World:
        return _World(self.simulator.start(scenario), self.tokenizer)


class _World:
    def __init__(self, world: World, tokenizer: Tokenizer) -> None:
        self._world, self._tokenizer = world, tokenizer
        self.vehicle, self.truth, self.hold, self.steer = world.vehicle, world.truth, world.hold, world.steer
        if isinstance(world, Paced):
            self.pace = world.pace

    def render(self, step: int) -> FramePair:
        frames = self._world.render(step)
        return FramePair(self._through(frames.narrow), frames.wide and self._through(frames.wide))

    def _through(self, frame: Frame) -> Frame:
        camera = frame.camera
        if camera.width % CELL_PX or camera.height % CELL_PX:
            raise InputError(f"a tokenizer needs sides that divide by {CELL_PX}, not {camera.width}x{camera.height}")
        i420 = np.concatenate([plane.ravel() for plane in (frame.y, frame.u, frame.v)]).reshape(1, -1, camera.width)
        decoded = self._tokenizer.reconstruct(i420)[0]
        return Frame.from_i420(decoded, camera, frame.frame_id, frame.time_ns, frame.full_range)
