"""Training windows as the model would dream them, so that it meets its own faults."""

import torch
from torch import Tensor

from selfdrive_e2e.trainer.models.world_config import MAX_LATENT
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.network import Embedded, Inputs

_POSE_INPUTS = ("warps", "levels", "routes", "cues", "time_s")
WHOLLY_DREAMT_SHARE, WHOLLY_RECORDED_SHARE = 0.45, 0.3


def recorded_openings(count: int, frames: int) -> Tensor:
    """How many frames each window keeps from its recording, before it is dreamt.

    If all were dreamt from their start, a long context would always be a worn one, and the model would distrust it.
    """
    kind = torch.rand(count)
    opening = torch.where(kind > 1 - WHOLLY_RECORDED_SHARE, frames, torch.randint(1, frames, (count,)))
    return opening * (kind >= WHOLLY_DREAMT_SHARE)


@torch.no_grad()
def dream_windows(model: WorldModel, inputs: Inputs, recorded: Tensor) -> tuple[Tensor, Tensor]:
    """The frames, of which the first `recorded` (B,) are kept, and their priors.

    To be quick, each takes one step, with one frame of context.
    """
    network, (count, frames) = model.network, inputs["time_s"].shape
    anchor, anchors = network.embed_anchor(inputs), model.anchors(inputs)
    cache, previous = network.transformer.cache(anchor.tokens, anchor.condition), inputs["previous"][:, :1]
    tau = torch.ones_like(inputs["time_s"][:, :1])
    temperature = torch.rand_like(tau).pow(3).view(count, 1, 1, 1, 1)
    context: Embedded | None = None
    dreamt, priors = [], []
    for frame in range(frames):
        now = {name: inputs[name][:, frame : frame + 1] for name in _POSE_INPUTS}
        priors.append(model.priors(now | {"previous": previous, "anchor": inputs["anchor"]}, tau > 0, anchors))
        latents, kept = inputs["latents"][:, frame], (frame < recorded).view(count, 1, 1, 1, 1)
        if not kept.all():
            canvas = network.canvas(priors[-1][:, None], previous, tau)
            drawn = network.embed_frames(canvas, tau, now["cues"], now["time_s"])
            tokens = network.read(context.then(drawn) if context else drawn, 1, cache)
            belief = network.believe(tokens[:, 0], canvas[:, 0])
            sample = belief.mean + temperature * belief.spread * torch.randn_like(belief.spread)
            latents = torch.where(kept, latents, sample.clamp(-MAX_LATENT, MAX_LATENT))
        previous = latents[:, None]
        context = network.embed_frames(network.context_canvas(previous), 0 * tau, now["cues"], now["time_s"])
        dreamt.append(previous)
    return torch.cat(dreamt, dim=1), torch.stack(priors, dim=1)


def context_then_scored(anchor_frames: int, frames: int) -> Tensor:
    """Who attends to whom in an anchor, some context, and the same frames noised. Those see only earlier context."""
    place = torch.arange(anchor_frames + 2 * frames)
    scored = place >= anchor_frames + frames
    moment = place - frames * scored
    return ((moment[:, None] > moment) & ~scored) | (place[:, None] == place)
