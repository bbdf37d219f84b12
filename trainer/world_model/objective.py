"""The world model's objective: rectified flow on the frames, the likelihood of the plans, and ReSim's additions."""

import torch
from torch import Tensor

from selfdrive_e2e.trainer.teachers.plan_model import plan_losses
from selfdrive_e2e.trainer.world_model.guesses import Movable, guess_channels
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.network import Inputs
from selfdrive_e2e.trainer.world_model.perceptual import PerceptualLoss
from selfdrive_e2e.trainer.world_model.recipe import Recipe

PLAN_WEIGHT = 0.15
AUGMENTATION_LOGIT_DEVIATION = 0.25
DYNAMICS_INTERVALS = 4
PERCEPTUAL_CROPS, PERCEPTUAL_CROP_CELLS = 12, (8, 16)
_POSE_INPUTS = ("warps", "levels", "routes", "cues", "time_s")
_SEQUENCE_INPUTS = (*_POSE_INPUTS, "previous", "anchor", "anchor_cues")


def noise_times(shape: torch.Size, bias: float) -> Tensor:
    """Logit-normal. With a `bias` of 1/3, two in three lie above 1/2."""
    logits = torch.randn(shape)
    return torch.where(torch.rand(shape) < bias, logits.abs(), logits).sigmoid()


def noise_schedule(count: int, frames: int, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    """Each frame's noise time, the time that the model is told, and which windows are augmented.

    A frame that is told 0 is context and has no loss. In an augmented window, that is all but the last.
    """
    augmented = torch.rand(count) < recipe.noise_augmentation
    context = torch.where(augmented, frames - 1, (frames * torch.rand(count) ** 6).long())
    is_context = torch.arange(frames) < context[:, None]
    told = noise_times(is_context.shape, recipe.noise_bias) * ~is_context
    secret = (AUGMENTATION_LOGIT_DEVIATION * torch.randn(count, frames)).sigmoid()
    return torch.where(is_context & augmented[:, None], secret, told), told, augmented


def dynamics_loss(predicted: Tensor, clean: Tensor, scored: Tensor) -> Tensor:
    """The error of the change over 1 to 4 frames, each against the size of the true change."""
    error, terms = predicted - clean, []
    for k in range(1, min(DYNAMICS_INTERVALS + 1, clean.shape[1])):
        if (both := scored[:, k:] & scored[:, :-k]).any():
            change = (clean[:, k:] - clean[:, :-k])[both].abs().mean()
            terms.append((error[:, k:] - error[:, :-k])[both].square().mean() / (change + 0.01))
    return torch.stack(terms).mean() if terms else 0 * error.sum()


def looks_loss(model: WorldModel, expected: Tensor, clean: Tensor, perceptual: PerceptualLoss) -> Tensor:
    """On decoded crops of some of the latents (N, 2, 4, h, w), since whole frames would cost more than all else."""
    both = torch.stack([expected, clean]).flatten(1, 2)
    height, width = (min(*sides) for sides in zip(PERCEPTUAL_CROP_CELLS, clean.shape[-2:], strict=True))
    crops = []
    for picture in torch.randperm(both.shape[1])[:PERCEPTUAL_CROPS]:
        top, left = (
            min(max(int(torch.randint(-side // 2, whole - side // 2, ())), 0), whole - side)
            for side, whole in zip((height, width), clean.shape[-2:], strict=True)
        )
        crops.append(both[:, picture, :, top : top + height, left : left + width])
    drawn, wanted = torch.stack(crops, dim=1)
    return perceptual(model.tokenizer.planes(drawn), model.tokenizer.planes(wanted.detach()))


def world_losses(
    model: WorldModel, batch: Inputs, recipe: Recipe, perceptual: PerceptualLoss | None = None
) -> dict[str, Tensor]:
    network, clean = model.network, batch["latents"]
    count, frames = clean.shape[:2]
    tau, told, augmented = (values.to(clean.device) for values in noise_schedule(count, frames, recipe))
    noise, mix = torch.randn_like(clean), tau[..., None, None, None, None]
    noisy, previous = mix * noise + (1 - mix) * clean, batch["previous"].clone()
    previous[augmented, 1:] = noisy[augmented, :-1]
    scored, inputs = told > 0, {**batch, "previous": previous}
    own = ~augmented & (torch.rand(count, device=clean.device) < recipe.own_context)
    guesses = clean.new_empty(count, frames, 2, guess_channels(model.config), *clean.shape[-2:])
    anchors = model.anchors(batch)
    guesses[scored & ~own[:, None]] = model.guesses(inputs, scored & ~own[:, None], anchors)
    if own.any():
        guesses[own] = _own_guesses(model, {name: batch[name][own] for name in _SEQUENCE_INPUTS}, anchors[own])

    canvas = network.context_canvas(noisy)
    canvas[scored] = network.canvas(guesses[scored], noisy[scored], told[scored])
    sequence = network.embed_anchor(batch).then(network.embed_frames(canvas, told, batch["cues"], batch["time_s"]))
    tokens = network.read(sequence, frames)
    belief = network.believe(tokens[scored], canvas[scored])
    velocity = belief.velocity(noisy[scored], told[scored])
    flow = (velocity - (clean - noise)[scored]).square().mean()
    predicted = clean.clone()
    predicted[scored] = noisy[scored] + mix[scored] * velocity
    dynamics = dynamics_loss(predicted, clean, scored)

    # Plans from poses alone cost almost nothing, and give the head many more roads than the windows do.
    labelled = batch["plan"].isfinite().all(dim=(1, 2))
    scene = model.scene(tokens).flatten(0, 1)[labelled]
    scene = torch.cat([scene, scene.new_zeros(len(batch["unseen_plan"]), scene.shape[1])])
    cues, present, plans = (
        torch.cat([batch[seen][labelled], batch[f"unseen_{name}"]])
        for seen, name in (("plan_cues", "cues"), ("plan_present", "present"), ("plan", "plan"))
    )
    plan = plan_losses(model.planner(cues, present, scene), plans) if len(plans) else {"total": 0 * flow}
    total = flow + recipe.dynamics_weight * dynamics + PLAN_WEIGHT * plan["total"]
    parts = {**plan, "loss/flow": flow, "loss/dynamics": dynamics}
    if perceptual:
        parts["loss/perceptual"] = looks = looks_loss(model, belief.mean, clean[scored], perceptual)
        total = total + recipe.perceptual * looks
    return parts | {"total": total}


@torch.no_grad()
def _own_guesses(model: WorldModel, inputs: Inputs, anchors: Movable) -> Tensor:
    """Each frame's guesses from the frame before it as the model would have dreamt it, in one step a frame."""
    network, (count, frames) = model.network, inputs["time_s"].shape
    anchor = network.embed_anchor(inputs)
    cache, previous = network.transformer.cache(anchor.tokens, anchor.condition), inputs["previous"][:, :1]
    tau = torch.ones_like(inputs["time_s"][:, :1])
    temperature, guesses = torch.rand_like(tau).square().view(count, 1, 1, 1, 1), []
    for frame in range(frames):
        now = {name: inputs[name][:, frame : frame + 1] for name in _POSE_INPUTS}
        guesses.append(model.guesses(now | {"previous": previous, "anchor": inputs["anchor"]}, tau > 0, anchors))
        if frame + 1 < frames:
            canvas = network.canvas(guesses[-1][:, None], previous, tau)
            tokens = network.read(network.embed_frames(canvas, tau, now["cues"], now["time_s"]), 1, cache)
            belief = network.believe(tokens[:, 0], canvas[:, 0])
            previous = (belief.mean + temperature * belief.spread * torch.randn_like(belief.spread))[:, None]
    return torch.stack(guesses, dim=1)
