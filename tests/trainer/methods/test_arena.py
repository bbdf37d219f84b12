import numpy as np
import pytest
import torch

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.trainer.methods.latent_distillation import objective
from selfdrive_e2e.trainer.methods.latent_distillation.agent import Agent
from selfdrive_e2e.trainer.methods.latent_distillation.arena import Arena
from selfdrive_e2e.trainer.presets import TINY
from tests.trainer.logs import exact_ego, moment


def test_the_view_shows_the_lane_a_car_and_a_line_where_they_are():
    log = moment(10, offset_m=0.9, car=(20, 3.6, 0), light=Light.RED, line_m=30)
    lane, vehicles, line = Arena.as_logged(log).view()[0]
    assert np.average(np.arange(24), weights=lane[0]) == pytest.approx(11.5 - 0.9 / 0.45)
    assert vehicles[:9].sum() == 0 < vehicles[10, 12:].sum() and vehicles[:, :12].sum() == 0
    assert line[:12].sum() == 0 < line[13].sum()
    mirrored = Arena.as_logged(log.mirrored(np.array([True]))).view()[0]
    np.testing.assert_allclose(mirrored[..., ::-1], [lane, vehicles, line], atol=1e-5)


def test_the_logged_action_holds_a_bend_and_a_collision_ends_the_drive():
    arena, going = Arena.as_logged(moment(10, car=(21, 0, 0), bend=0.01)), []
    for _ in range(10):
        arena.advance(exact_ego(), arena.logged_actions())
        going.append(arena.judge()[1].item())
    assert arena.poses[0].tolist() == pytest.approx([20, 0, 0, 10], abs=0.01)
    assert going == [1] * 9 + [0]
    assert Arena.as_logged(moment(10)).judge()[0] > Arena.as_logged(moment(10, offset_m=0.5)).judge()[0]


def test_each_loss_trains_only_its_own_part():
    torch.manual_seed(0)
    agent, taught = Agent(TINY, 8), torch.randn(3, 5, 4, 16).mul(5).softmax(-1) + 1e-4
    batch = {"action": torch.rand(3, 5, 2), "reward": torch.rand(3, 5), "going": torch.ones(3, 5)}
    found = objective.losses(agent, torch.randn(3, 5, 12), batch, objective.STUDENT_WEIGHTS, lambda _: taught)

    def trained(name):
        agent.zero_grad()
        found[name].backward(retain_graph=True)
        return {name.split(".")[0] for name, value in agent.named_parameters() if value.grad is not None}

    assert trained("actor") == {"actor"} and trained("critic") == {"critic"}
    assert trained("distillation") == {"encoder", "posterior", "before", "gates"}
