"""Policies and labels for the model and export tests."""

import torch
from torch import nn

from selfdrive_e2e.drives.drive import LABEL_SHAPES
from selfdrive_e2e.trainer.presets import TINY


def disturbed(model):
    """Move every weight and running statistic off its start, where zeros and ones would hide mistakes."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
        for module in model.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.running_mean.normal_(0, 0.3)
                module.running_var.uniform_(0.5, 2)
    return model.eval()


def frames(batch, config=TINY):
    return [torch.randint(0, 256, (batch, *config.frame_shape), dtype=torch.uint8) for _ in range(4)]


def labels(*leading):
    values = {name: torch.rand(*leading, *shape) for name, shape in LABEL_SHAPES.items()}
    values["translation_mps"][..., 0] += 10
    values["lane_change"] = torch.randint(0, 3, (*leading, 4)).float()
    return values | {"curvature": 0.01 * torch.randn(*leading), "acceleration": torch.randn(*leading)}


def sequence(batch, steps=10):
    impulses = (torch.rand(batch, steps, 40, 2) < 0.02).float()
    return {
        "features": torch.randn(batch, steps, TINY.feature_size),
        "speed_mps": 30 * torch.rand(batch, steps),
        "left_hand_traffic": torch.randint(0, 2, (batch, steps)).float(),
        "action_delay_s": torch.rand(batch, steps, 2),
        "lane_change_impulses": impulses,
    }
