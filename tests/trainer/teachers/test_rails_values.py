from dataclasses import replace

import numpy as np
import pytest
import torch

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.trainer.data.action_values import label_with_values, replace_imitation
from selfdrive_e2e.trainer.data.mirror import mirror_labels
from selfdrive_e2e.trainer.teachers.rails import distil
from selfdrive_e2e.trainer.teachers.rails.grids import PAPER
from selfdrive_e2e.trainer.teachers.rails.values import Valuer, best_actions
from tests.trainer.logs import exact_ego, moment


@pytest.fixture(scope="module")
def road():
    return Valuer(exact_ego(), "road")


def best(valuer, log):
    curvature, accel = best_actions(valuer.entries(log, every_command=False))
    return curvature.item() * max(log.speed_mps.item(), 4) ** 2, accel.item()


@pytest.mark.parametrize(
    ("log", "least", "most"),
    [
        (moment(15), 0.4, 1.2),
        (moment(15, car=(50, 0, 0)), -3.6, -2.5),
        (moment(15, car=(25, 0, 0)), -5, -4),  # which sounds the warning
        (moment(15, car=(25, 3.6, 0)), 0.4, 1.2),
        (moment(15, car=(60, 0, -15)), 0.4, 1.2),  # oncoming, and seen across a bend
        (moment(15, car=(32, 0, 15)), -0.3, 0.3),  # 5 m and 1.6 s behind
        (moment(12, light=Light.RED, line_m=45), -3.3, -1.5),
        (moment(12, light=Light.GREEN, line_m=45), 0.4, 1.2),
        (moment(12, light=Light.AMBER, line_m=15), 0.4, 1.2),  # too late to stop
        (moment(0, light=Light.RED, line_m=8), -1.2, -0.8),
        (moment(1.5, car=(10, 0, 0)), -1.6, -0.8),  # it stops, and does not creep
        (moment(0, light=Light.GREEN, line_m=8), 1, 1.6),
        (moment(25, bend=1 / 100), -5, -1),
    ],
)
def test_the_best_acceleration_is_a_careful_drivers(road, log, least, most):
    assert least <= best(road, log)[1] <= most


def test_it_steers_for_the_commanded_lane_and_follows_a_bend(road):
    assert best(road, moment(20, offset_m=0.6))[0] < -0.15 < 0.15 < best(road, moment(20, offset_m=-0.6))[0]
    assert best(road, moment(20, intended=-1))[0] < -0.5 < 0.5 < best(road, moment(20, intended=1))[0]
    assert best(road, moment(20, bend=1 / 400))[0] == pytest.approx(1.0, abs=0.02)


def test_a_mirrored_world_has_the_mirrored_values(road):
    log = moment(20, offset_m=0.4, car=(40, 3.6, 10), intended=1, bend=0.001)
    plain, mirrored = {}, {}
    label_with_values(plain, road.entries(log), None)
    label_with_values(mirrored, road.entries(log.mirrored(np.array([True]))), None)
    mirror_labels(plain, np.array([True]))
    for name, values in mirrored.items():
        np.testing.assert_allclose(plain[name], values, rtol=0.01, atol=0.01 * np.abs(values).max(), err_msg=name)


def test_the_papers_grid_has_its_sizes_brakes_in_a_zone_and_values_each_open_lane():
    assert PAPER.shape == (4, 5, 96, 96) and len(np.unique(PAPER.actions.reshape(-1, 2), axis=0)) == 28
    paper = Valuer(exact_ego(), "paper")

    def choices(log):
        return [np.unravel_index(values.argmax(), values.shape) for values in paper.entries(log)["values"][0]]

    (left, _), (straight, throttle), (right, _) = choices(moment(4))
    assert left < straight == 4 < right and throttle == 3
    assert choices(moment(2, car=(4, 0, 0)))[1][1] == choices(moment(1, light=Light.RED, line_m=4))[1][1] == 0
    one_lane = replace(moment(4), lanes=np.float32([[3.6, 0, 0, 0]]))
    assert np.isnan(paper.entries(one_lane)["values"][0, :, 0, 0]).tolist() == [True, False, True]
    assert np.isnan(paper.entries(moment(20))["values"]).all()


def test_distillation_finds_the_best_action_and_keeps_some_entropy(road):
    log, labels = moment(15, offset_m=0.6, car=(75, 0, 0)), {}
    label_with_values(labels, road.entries(log), None)
    labels = {name: torch.from_numpy(np.array(values)) for name, values in labels.items()}
    raw = torch.zeros(4, 1, requires_grad=True)
    optimiser = torch.optim.Adam([raw], 0.05)
    for _ in range(200):
        outputs = {
            "curvature": raw[0] / 225,
            "curvature_scale": (raw[1] - 1).exp() / 225,
            "present": torch.tensor([True]),
        }
        outputs |= {"acceleration": raw[2], "acceleration_scale": raw[3].exp()}
        optimiser.zero_grad()
        distil.distillation(outputs, labels)["distillation"].backward()
        optimiser.step()
    assert raw[[0, 2], 0].tolist() == pytest.approx(best(road, log), abs=0.15)
    assert raw[3].exp() > 0.02


def test_values_replace_the_drivers_action_and_no_road_means_slowing():
    values = np.float32([0, np.nan, 0])[:, None, None] * np.ones((9, 15), np.float32)
    labels = {"action_values": values, "road_prob": np.float32([1, 1, 0])}
    labels |= {"acceleration": np.ones(3), "curvature": np.ones(3)}
    replace_imitation(labels)
    np.testing.assert_array_equal(labels["acceleration"], [np.nan, 1, -0.5])
    np.testing.assert_array_equal(labels["curvature"], [np.nan, 1, 1])
