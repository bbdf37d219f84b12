import math

import pytest
import torch

from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.lead_losses import DETAIL_WEIGHTS, DetailProbe
from selfdrive_e2e.trainer.models.losses import extractor_loss, temporal_loss
from selfdrive_e2e.trainer.models.temporal import TemporalPolicy
from selfdrive_e2e.trainer.presets import TINY
from tests.trainer.models.examples import frames, labels, sequence


def gradient(model, loss):
    found = torch.autograd.grad(loss, list(model.parameters()), retain_graph=True, materialize_grads=True)
    return torch.cat([part.flatten() for part in found])


@pytest.mark.parametrize("unknown", [math.nan, math.inf])
def test_scattered_unknown_labels_leave_the_gradient_finite(unknown):
    model = Extractor(TINY)
    holed = {name: torch.where(torch.rand_like(value) < 0.3, unknown, value) for name, value in labels(8).items()}
    loss, _ = extractor_loss(model(*frames(8)), holed)
    assert loss > 0
    assert gradient(model, loss).isfinite().all()


def test_nothing_is_learned_from_unknown_labels():
    model = Extractor(TINY)
    nothing = {name: value * math.nan for name, value in labels(4).items()}
    nothing["surface"] = torch.full((4, 2, 8, 16), 255, dtype=torch.uint8)
    loss, metrics = extractor_loss(model(*frames(4)), nothing)
    assert loss == 0
    assert not gradient(model, loss).any()
    assert all(value.isnan() for name, value in metrics.items() if not name.startswith("loss/"))


def test_every_parameter_is_trained():
    model = Extractor(TINY)
    targets = labels(4) | {"surface": torch.randint(0, 8, (4, 2, 8, 16), dtype=torch.uint8)}
    targets |= {"speed_mps": torch.full((4,), 10.0), "visibility": torch.rand(4, 2)}
    outputs = model.read(maps := model.maps(*frames(4)))
    details = DetailProbe(TINY.focus_channels).losses(outputs, maps, targets, DETAIL_WEIGHTS)["details"]
    (extractor_loss(outputs, targets)[0] + details).backward()
    assert [name for name, value in model.named_parameters() if value.grad is None or not value.grad.any()] == []


def test_labels_at_absent_positions_do_not_count():
    inputs, targets = sequence(2), labels(2, 10)
    inputs["features"][:, :4] = 0
    outputs = TemporalPolicy(TINY)(**inputs)
    before, _ = temporal_loss(outputs, targets)
    for value in targets.values():
        value[:, :4] += 1
    assert temporal_loss(outputs, targets)[0] == before
    targets["curvature"][:, 4] += 1
    assert temporal_loss(outputs, targets)[0] > before


def test_metrics_report_planted_errors_in_physical_units():
    with torch.no_grad():
        outputs = Extractor(TINY)(*frames(4))
    speed, direction = outputs["speed"] + 2, outputs["direction"] + math.radians(0.5)
    _, metrics = extractor_loss(
        outputs,
        {
            "lane_lines": outputs["lane_lines"] + 0.3,
            "lane_line_probs": torch.ones(4, 4),
            "leads": outputs["leads"] - 7,
            "translation_mps": torch.cat([speed, speed * direction], dim=-1),
            "rotation_rps": outputs["rotation_rps"] + math.radians(3),
        },
    )
    expected = {"lane_y_near_m": 0.3, "lead_distance_m": 7, "speed_mps": 2, "direction_deg": 0.5, "yaw_rate_dps": 3}
    assert {name: metrics[name].item() for name in expected} == pytest.approx(expected, rel=1e-3)


def test_a_label_that_would_broadcast_is_refused():
    with pytest.raises(ValueError, match="road_prob has shape"):
        extractor_loss(Extractor(TINY)(*frames(4)), {"road_prob": torch.ones(4, 1)})


def test_the_extractor_learns_a_lane_offset_from_where_a_stripe_is():
    def batch():
        column = torch.randint(4, 28, (16,))
        picture = torch.randint(60, 80, (16, *TINY.frame_shape), dtype=torch.uint8)
        picture[torch.arange(16), :4, :, column] = 220
        lines = torch.full((16, 4, 33, 2), math.nan)
        lines[:, 2, :, 0] = column[:, None] / 8
        return [picture] * 4, {"lane_lines": lines}

    model = Extractor(TINY)
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 120)
    for _ in range(120):
        pictures, targets = batch()
        optimiser.zero_grad()
        extractor_loss(model(*pictures), targets)[0].backward()
        optimiser.step()
        schedule.step()
    pictures, targets = batch()
    assert extractor_loss(model.eval()(*pictures), targets)[1]["lane_y_0_m"] < 0.2  # a constant guess scores 0.75
