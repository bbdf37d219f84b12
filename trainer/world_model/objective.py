"""The world model's objective: rectified flow on the frames, the likelihood of the plans, and ReSim's additions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from selfdrive_e2e.trainer.teachers.plan_model import plan_losses
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.network import Inputs
from selfdrive_e2e.trainer.world_model.options import WorldOptions
from selfdrive_e2e.trainer.world_model.own_context import context_then_scored, dream_windows, recorded_openings
from selfdrive_e2e.trainer.world_model.perceptual import PerceptualLoss

AUGMENTATION_LOGIT_DEVIATION = 0.25
DYNAMICS_INTERVALS = 4


def noise_times(shape: torch.Size, bias: float) -> Tensor:
    """Logit-normal. With a `bias` of 1/3, two in three lie above 1/2."""
    logits = torch.randn(shape)
    return torch.where(torch.rand(shape) < bias, logits.abs(), logits).sigmoid()


def noise_schedule(count: int, frames: int, options: WorldOptions) -> tuple[Tensor, Tensor, Tensor]:
    """Each frame's noise time, the time that the model is told, and which windows are augmented.

    A frame that is told 0 is context and has no loss. In an augmented window, that is all but the last. The same
    share of the others has so long a context too, or the model would tell noise by the length, and distrust it.
    """
    augmented, whole = torch.rand(2, count) < options.noise_augmentation
    context = torch.where(augmented | whole, frames - 1, (frames * torch.rand(count) ** 6).long())
    is_context = torch.arange(frames) < context[:, None]
    told = noise_times(is_context.shape, options.noise_bias) * ~is_context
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


@dataclass(frozen=True)
class _Pass:
    """Windows on their way through the Transformer. Each tensor starts with (B, frames)."""

    noisy: Tensor
    told: Tensor  # the noise time; a frame that is told 0 has no loss
    canvas: Tensor
    tokens: Tensor
    seen: Tensor  # the tokens that the Plan Head reads


def _on_recorded_context(model: WorldModel, batch: Inputs, options: WorldOptions, noise: Tensor) -> _Pass:
    network, clean = model.network, batch["latents"]
    count, frames = clean.shape[:2]
    tau, told, augmented = (values.to(clean.device) for values in noise_schedule(count, frames, options))
    noisy, previous = torch.lerp(clean, noise, tau[..., None, None, None, None]), batch["previous"].clone()
    previous[augmented, 1:] = noisy[augmented, :-1]
    scored, canvas = told > 0, network.context_canvas(noisy)
    priors = model.priors({**batch, "previous": previous}, scored)
    canvas[scored] = network.canvas(priors, noisy[scored], told[scored])
    sequence = network.embed_anchor(batch).then(network.embed_frames(canvas, told, batch["cues"], batch["time_s"]))
    tokens = network.read(sequence, frames)
    return _Pass(noisy, told, canvas, tokens, tokens)


def _on_own_context(model: WorldModel, batch: Inputs, options: WorldOptions, noise: Tensor) -> _Pass:
    """Each frame is in the sequence twice: as it was dreamt, for later ones to see, and noised, to be scored."""
    network, clean, cues, time_s = model.network, batch["latents"], batch["cues"], batch["time_s"]
    dreamt, priors = dream_windows(model, batch, recorded_openings(*time_s.shape).to(clean.device))
    told, frames = noise_times(time_s.shape, options.noise_bias).to(clean.device), clean.shape[1]
    noisy = torch.lerp(clean, noise, told[..., None, None, None, None])
    canvas, anchor = network.canvas(priors, noisy, told), network.embed_anchor(batch)
    context = anchor.then(network.embed_frames(network.context_canvas(dreamt), 0 * told, cues, time_s))
    sees = context_then_scored(anchor.tokens.shape[1], frames).to(clean.device)
    tokens = network.read(context.then(network.embed_frames(canvas, told, cues, time_s)), 2 * frames, sees=sees)
    return _Pass(noisy, told, canvas, tokens[:, frames:], tokens[:, :frames])


def world_losses(
    model: WorldModel, batch: Inputs, options: WorldOptions, perceptual: PerceptualLoss | None = None, own: bool = False
) -> dict[str, Tensor]:
    """With `own`, the windows follow the model's own frames."""
    clean = batch["latents"]
    noise = torch.randn_like(clean)
    passed = (_on_own_context if own else _on_recorded_context)(model, batch, options, noise)
    scored = passed.told > 0
    noisy, tau = passed.noisy[scored], passed.told[scored]
    belief = model.network.believe(passed.tokens[scored], passed.canvas[scored])
    velocity = belief.velocity(noisy, tau)
    flow = (velocity - (clean - noise)[scored]).square().mean()
    predicted = clean.clone()
    predicted[scored] = noisy + tau[:, None, None, None, None] * velocity
    dynamics = dynamics_loss(predicted, clean, scored)

    # Plans from poses alone cost almost nothing, and give the head many more roads than the windows do.
    labelled = batch["plan"].isfinite().all(dim=(1, 2))
    scene = model.scene(passed.seen).flatten(0, 1)[labelled]
    scene = torch.cat([scene, scene.new_zeros(len(batch["unseen_plan"]), scene.shape[1])])
    cues, present, plans = (
        torch.cat([batch[seen][labelled], batch[f"unseen_{name}"]])
        for seen, name in (("plan_cues", "cues"), ("plan_present", "present"), ("plan", "plan"))
    )
    plan = plan_losses(model.planner(cues, present, scene), plans) if len(plans) else {"total": 0 * flow}
    total = flow + options.dynamics_weight * dynamics + options.plan_weight * plan["total"]
    parts = {**plan, "loss/flow": flow, "loss/dynamics": dynamics}
    if perceptual:
        parts["loss/perceptual"] = looks = perceptual.of_latents(model.tokenizer, belief.mean, clean[scored])
        total = total + options.perceptual * looks
    return parts | {"total": total}
