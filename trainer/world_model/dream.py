"""Sequential sampling: a batch of dreams, each one frame at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.trainer.models.world_config import CONTEXT_FRAMES, MAX_LATENT
from selfdrive_e2e.trainer.sim.situation import ANCHOR_RANGE_S, Situation
from selfdrive_e2e.trainer.teachers.plan_model import mean_plan, model_inputs
from selfdrive_e2e.trainer.world_model.conditions import anchor_inputs, frame_inputs
from selfdrive_e2e.trainer.world_model.footage import Shots
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.network import Belief, Embedded
from selfdrive_e2e.trainer.world_model.warp_priors import Movable, each_prior, fine_detail, known, prior_places

_DETAIL_FROM_FRAMES = 6  # until then the dream still holds what was recorded, and the slid anchor eases in


@dataclass(frozen=True)
class Sampling:
    euler_steps: int = 15
    guidance: float = 1.0  # on the poses, at the first step; it falls to 1, which is none
    temperature: float = 0.2  # the deviation of the noise that a frame starts from; with more a small model speckles
    context_frames: int = CONTEXT_FRAMES
    cached: bool = True
    recorded_frames: int = 2  # of the context, before dreamt ones: the released model distrusts a long one
    detail: float = 0.3  # how far a frame's fine detail leans from what is expected to the slid anchor's


@dataclass(frozen=True)
class Anchor:
    shots: Shots  # (count, 6)
    ahead_s: Array  # (count,): from the frame in hand to the anchor's start

    def without(self, where: Array) -> Self:
        """With neither pictures nor poses `where` (count,) is true."""
        shots = Shots.stack([self.shots])[0]
        shots.forget_poses(where)
        shots.forget_pictures(where)
        return type(self)(shots, np.where(where, ANCHOR_RANGE_S[1], self.ahead_s))

    def unposed(self) -> Self:
        return type(self)(_unposed(self.shots), self.ahead_s)


class Dream:
    """Remembers the last frames, dreamt or seen. Every frame may have another anchor."""

    def __init__(self, model: WorldModel, sampling: Sampling, seed: int = 0) -> None:
        self._model, self._sampling = model, sampling
        self._device = model.network.positions.device
        self._noise = torch.Generator().manual_seed(seed)
        self._past: list[Shots] = []
        self._drawn: Shots | None = None
        self._dreamt_in_a_row = 0
        self._last_anchor: tuple[Tensor, Callable[[], Movable]] | None = None

    def see(self, shot: Shots) -> None:
        """Add one frame (count,) to the context."""
        self._dreamt_in_a_row = self._dreamt_in_a_row + 1 if shot is self._drawn else 0
        if not self._past:
            self._past.append(Shots.stack([shot])[0])  # a copy, to stand for the frame before the first
            self._past[0].forget_pictures(np.ones_like(shot.pictured))
            self._past[0].forget_poses(np.ones_like(shot.pictured))
        self._past = [*self._past, shot][-self._sampling.context_frames - 1 :]

    @torch.inference_mode()
    def draw(self, shot: Shots, anchor: Anchor) -> Shots:
        """The next frame, from the poses of `shot`. Pass it to `see` to go on from it."""
        sampling = self._sampling
        shots = Shots.stack([*self._past[-self._dreamt_in_a_row - sampling.recorded_frames - 1 :], shot], axis=1)
        posed = self._velocity_field(shots, anchor)
        free = None if sampling.guidance == 1 else self._velocity_field(_unposed(shots), anchor.unposed())
        latents = sampling.temperature * torch.randn(shot.latents.shape, generator=self._noise).to(self._device)
        for step in range(sampling.euler_steps):
            tau = torch.full((len(latents),), 1 - step / sampling.euler_steps, device=self._device)
            velocity = posed(latents, tau)
            if free is not None:
                velocity += (sampling.guidance - 1) * float(tau[0]) * (velocity - free(latents, tau))
            latents += velocity / sampling.euler_steps
        self._drawn = shot.showing(latents.clamp(-MAX_LATENT, MAX_LATENT).cpu().numpy())
        return self._drawn

    @torch.inference_mode()
    def blend(self, shot: Shots, anchor: Anchor, shares: Tensor) -> Shots:
        """In place of `draw`, with no network: the warp priors, each by its share."""
        inputs = self._inputs(Shots.stack([self._past[-1], shot], axis=1), anchor)
        priors = each_prior(self._last_priors(inputs), self._model.config)
        blended = torch.einsum("nkpchw,p->nkchw", priors, shares.to(priors))
        return shot.showing(blended.clamp(-MAX_LATENT, MAX_LATENT).cpu().numpy())

    @torch.inference_mode()
    def plan(self, situation: Situation, anchor: Anchor) -> Array:
        """The Plan Head's next 10 s (count, 33, 6), from the last frame that was seen."""
        model, inputs = self._model, self._inputs(Shots.stack(self._past, axis=1), anchor)
        tokens = model.network.read(self._context(inputs, len(self._past) - 1), 1)
        cues = {name: torch.from_numpy(values).to(self._device) for name, values in model_inputs(situation).items()}
        return mean_plan(model.planner(**cues, scene=model.scene(tokens[:, 0]))).double().cpu().numpy()

    def _velocity_field(self, shots: Shots, anchor: Anchor) -> Callable[[Tensor, Tensor], Tensor]:
        network, inputs = self._model.network, self._inputs(shots, anchor)
        priors, context = self._last_priors(inputs), self._context(inputs, inputs["time_s"].shape[1] - 1)
        cache = network.transformer.cache(context.tokens, context.condition) if self._sampling.cached else []
        survey = network.survey(priors)
        detail = self._sampling.detail * min(self._dreamt_in_a_row / _DETAIL_FROM_FRAMES, 1)
        anchored = known(inputs["warps"][:, -1, 1]).view(-1, 1, 1, 1, 1)

        def velocity(noisy: Tensor, tau: Tensor) -> Tensor:
            canvas = network.canvas(priors[:, None], noisy[:, None], tau[:, None])
            frame = network.embed_frames(canvas, tau[:, None], inputs["cues"][:, -1:], inputs["time_s"][:, -1:])
            tokens = network.read(frame if cache else context.then(frame), 1, cache)
            belief = network.believe(tokens[:, 0], canvas[:, 0], survey)
            if detail and "slid" in prior_places(self._model.config):
                # A small model hedges between the roads that might come, and cannot make a sharp one out of noise.
                lacking = fine_detail(each_prior(priors, self._model.config)[:, :, -1] - belief.mean, 5)
                belief = Belief(belief.mean + detail * anchored * lacking, belief.spread)
            return belief.velocity(noisy, tau)

        return velocity

    def _last_priors(self, inputs: dict[str, Tensor]) -> Tensor:
        last = torch.zeros_like(inputs["time_s"], dtype=torch.bool)
        last[:, -1] = True
        if self._last_anchor is None or not torch.equal(self._last_anchor[0], inputs["anchor"]):
            latents = inputs["anchor"].clone()  # the caller may write over its own
            self._last_anchor = latents, self._model.anchors({"anchor": latents})
        return self._model.priors(inputs, last, self._last_anchor[1])

    def _context(self, inputs: dict[str, Tensor], frames: int) -> Embedded:
        network = self._model.network
        clean, cues, time_s = (inputs[name][:, :frames] for name in ("latents", "cues", "time_s"))
        frames_seen = network.embed_frames(network.context_canvas(clean), torch.zeros_like(time_s), cues, time_s)
        return network.embed_anchor(inputs).then(frames_seen)

    def _inputs(self, shots: Shots, anchor: Anchor) -> dict[str, Tensor]:
        ahead_s = anchor.ahead_s[:, None] + GAP_S * np.arange(shots.pictured.shape[1] - 1)[::-1]
        arrays = frame_inputs(shots, anchor.shots, ahead_s) | anchor_inputs(anchor.shots)
        arrays["latents"] = shots.latents[:, 1:]
        return {name: torch.from_numpy(values).to(self._device) for name, values in arrays.items()}


def _unposed(shots: Shots) -> Shots:
    return Shots(shots.latents, shots.pictured, np.nan * shots.world_from_camera, shots.ground, np.nan * shots.planar)
