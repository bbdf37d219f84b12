"""The Diffusion Transformer. Its sequence is the anchor, then the context, then the frame that is being drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.frames import GAP_S, Cameras
from selfdrive_e2e.trainer.models.world_config import CELL_PX, LATENT_CHANNELS, WorldConfig
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES
from selfdrive_e2e.trainer.world_model.conditions import ANCHOR_CUES, FRAME_CUES
from selfdrive_e2e.trainer.world_model.tokenizer import Residual, through
from selfdrive_e2e.trainer.world_model.transformer import (
    CausalTransformer,
    KeysAndValues,
    Sinusoids,
    adaptive_norm,
    modulation,
)
from selfdrive_e2e.trainer.world_model.warp_priors import each_prior, fine_detail, prior_channels, prior_count

Inputs = Mapping[str, Tensor]  # as made by conditions.py

_SURVEY_BLOCKS = 5
# Whatever is added to every frame piles up in a dream, so the noise of training must reach the picture only weakly.
_TOKEN_GAIN, _CORRECTION_GAIN = 0.25, 0.1
FIRST_LOG_ODDS = (0.0, -2.0, -1.0, -0.5)  # of each prior, before any training
_TYPICAL_SURPRISE = 0.35  # the deviation of a frame from the previous one, warped


@dataclass(frozen=True)
class Belief:
    """A Gaussian over a clean frame's latents. Each is (..., 2, 4, h, w)."""

    mean: Tensor
    spread: Tensor

    def velocity(self, noisy: Tensor, tau: Tensor) -> Tensor:
        """The expected `clean - noise`, given `noisy = tau noise + (1 - tau) clean`."""
        tau, variance = tau[..., None, None, None, None], self.spread.square()
        gain = ((1 - tau) * variance - tau) / ((1 - tau) ** 2 * variance + tau**2)
        return self.mean + gain * (noisy - (1 - tau) * self.mean)


@dataclass(frozen=True)
class Embedded:
    tokens: Tensor  # (B, frames, tokens, width)
    condition: Tensor  # (B, frames, width)

    def then(self, later: "Embedded") -> "Embedded":
        return Embedded(torch.cat([self.tokens, later.tokens], 1), torch.cat([self.condition, later.condition], 1))


class DiffusionTransformer(nn.Module):
    """Both cameras share each patch. A frame's patches also hold its warp priors, so that a small model need not
    learn perspective: it learns which prior to trust, and what they all miss.
    """

    def __init__(self, config: WorldConfig, cameras: Cameras) -> None:
        super().__init__()
        width, patch, detail = config.width, config.patch_cells, config.detail_channels
        self.config, self.cells = config, (cameras[0].height // CELL_PX, cameras[0].width // CELL_PX)
        self._prior_channels = prior_channels(config)
        # A correction, a spread, and how to mix the priors.
        self._outputs = [LATENT_CHANNELS, LATENT_CHANNELS, prior_count(config) + config.slide_anchor]
        self.frame_patches = nn.Linear(2 * (LATENT_CHANNELS + self._prior_channels) * patch**2, width)
        self.anchor_patches = nn.Linear(2 * LATENT_CHANNELS * config.anchor_patch_frames * patch**2, width)
        self.positions = nn.Parameter(0.3 * torch.randn(self.cells[0] // patch * (self.cells[1] // patch), width))
        self.pose_encoder = nn.ModuleDict(
            {
                name: nn.Sequential(nn.Linear(cues, width), nn.SiLU(), nn.Linear(width, width))
                for name, cues in (("frame", FRAME_CUES), ("anchor", ANCHOR_CUES * config.anchor_patch_frames))
            }
        )
        self.world_time, self.noise_time = Sinusoids(width, 10.0, 0.15), Sinusoids(width, 1.0, 0.1)
        self.transformer = CausalTransformer(width, config.layers, config.heads)
        self.modulate = modulation(width, 2)
        self.unpatch = nn.Linear(width, 2 * (detail or sum(self._outputs)) * patch**2)
        last: nn.Linear | nn.Conv2d = self.unpatch
        if detail:
            self.look = nn.Conv2d(LATENT_CHANNELS + self._prior_channels, detail, 3, padding=1)
            self.detail = nn.Sequential(Residual(detail), Residual(detail), Residual(detail))
            self.detail_head = last = nn.Conv2d(detail, sum(self._outputs), 1)
            if wide := config.survey_channels:
                self.surveyor = nn.Sequential(
                    nn.Conv2d(self._prior_channels, wide, 3, padding=1),
                    *(Residual(wide) for _ in range(_SURVEY_BLOCKS)),
                    nn.Conv2d(wide, detail, 1),
                )
            self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        assert last.bias is not None
        nn.init.normal_(last.weight, std=1e-3)
        nn.init.zeros_(last.bias)

    def canvas(self, priors: Tensor, noisy: Tensor, tau: Tensor) -> Tensor:
        """The priors, and what `noisy` adds to the first of them, scaled by how much of that is signal."""
        tau, prior = tau[..., None, None, None, None], priors[..., :LATENT_CHANNELS, :, :]
        signal = (1 - tau) * _TYPICAL_SURPRISE
        return torch.cat([priors, (noisy - (1 - tau) * prior) * (signal / (signal**2 + tau**2))], dim=-3)

    def context_canvas(self, latents: Tensor) -> Tensor:
        """A frame that is already there needs no priors."""
        return F.pad(latents, (0, 0, 0, 0, 0, self._prior_channels))

    def embed_anchor(self, inputs: Inputs) -> Embedded:
        group = self.config.anchor_patch_frames
        latents, cues = inputs["anchor"].unflatten(1, (-1, group)), inputs["anchor_cues"].unflatten(1, (-1, group))
        time_s = GAP_S * torch.arange(0, ANCHOR_POSES, group, device=cues.device)
        condition = self.pose_encoder["anchor"](cues.flatten(2)) + self.world_time(time_s) + self.noise_time(0 * time_s)
        return self._embedded(self.anchor_patches, latents.flatten(2, 4), condition)

    def embed_frames(self, canvas: Tensor, tau: Tensor, cues: Tensor, time_s: Tensor) -> Embedded:
        condition = self.pose_encoder["frame"](cues) + self.world_time(time_s) + self.noise_time(tau)
        return self._embedded(self.frame_patches, canvas.flatten(2, 3), condition)

    def read(
        self, sequence: Embedded, frames: int, cache: Sequence[KeysAndValues] = (), sees: Tensor | None = None
    ) -> Tensor:
        """The tokens of the last `frames` frames, once they have seen all that comes before them."""
        tokens = self.transformer(sequence.tokens, sequence.condition, cache, sees)[:, -frames:]
        return adaptive_norm(tokens, *self.modulate(sequence.condition[:, -frames:])[:, :, None].chunk(2, dim=-1))

    def survey(self, priors: Tensor) -> Tensor:
        """What a close look at `priors` (N, 2, channels, h, w) finds. It is the same at every noise time."""
        if not self.config.survey_channels:
            return priors.new_zeros(())
        return through(self.surveyor, priors.flatten(0, 1))

    def believe(self, tokens: Tensor, canvas: Tensor, survey: Tensor | None = None) -> Belief:
        """From `read`'s tokens (N, tokens, width) and the `canvas` (N, 2, channels, h, w) of the same frames."""
        patch, (height, width) = self.config.patch_cells, self.cells
        cells = self.unpatch(tokens).view(len(tokens), height // patch, width // patch, 2, patch, patch, -1)
        maps = cells.permute(0, 3, 1, 4, 2, 5, 6).reshape(2 * len(tokens), height, width, -1).permute(0, 3, 1, 2)
        if self.config.slide_anchor:
            maps = _TOKEN_GAIN * maps
        if self.config.detail_channels:
            looked = self.look(canvas.flatten(0, 1).contiguous(memory_format=torch.channels_last))
            looked = looked + (self.survey(canvas[:, :, : self._prior_channels]) if survey is None else survey)
            maps = self.detail_head(self.detail(maps + looked))
        correction, spread, weights = maps.float().contiguous().unflatten(0, (-1, 2)).split(self._outputs, dim=2)
        read_out = _mixed if self.config.slide_anchor else _corrected
        return read_out(each_prior(canvas, self.config), correction, spread, weights)

    def _embedded(self, project: nn.Linear, maps: Tensor, condition: Tensor) -> Embedded:
        patches = F.pixel_unshuffle(maps, self.config.patch_cells).flatten(-2).mT
        return Embedded(project(patches) + self.positions + condition[:, :, None], F.silu(condition))


def _corrected(priors: Tensor, correction: Tensor, spread: Tensor, weights: Tensor) -> Belief:
    """The first of three priors, which the network is free to change in any way."""
    behind, ahead, still = priors.unbind(2)
    keep, to_ahead, to_still = weights.split(1, dim=2)
    mean = behind + correction + 0.3 * keep * behind + to_ahead * (ahead - behind) + to_still * (still - behind)
    return Belief(mean, 0.02 + 0.4 * F.softplus(2 * spread))


def _mixed(priors: Tensor, correction: Tensor, spread: Tensor, weights: Tensor) -> Belief:
    """A mean of four priors, which it can change little. Mixing blurs, so the last of `weights` sharpens it again."""
    shares = (2 * weights[:, :, :-1] + weights.new_tensor(FIRST_LOG_ODDS)[:, None, None]).softmax(2)
    mean = (shares[:, :, :, None] * priors).sum(2)
    sharpened = mean + 0.5 * weights[:, :, -1:].tanh() * fine_detail(mean, 3)
    return Belief(sharpened + _CORRECTION_GAIN * correction, 0.02 + 0.2 * F.softplus(2 * spread))
