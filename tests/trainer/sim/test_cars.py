import numpy as np
import pytest

from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.trainer.sim.cars import SimulatedCars

COUNT, STEPS, SPEED_MPS = 8, 40, 20.0


def on_a_straight(smoothing_s):
    track = np.zeros((STEPS + 10, 4))
    track[:, 0], track[:, 3] = SPEED_MPS * GAP_S * np.arange(len(track)), SPEED_MPS
    zero = np.zeros(COUNT)
    return SimulatedCars(np.tile(track, (COUNT, 1, 1)), zero, zero, np.random.default_rng(0), smoothing_s)


@pytest.mark.parametrize("smoothing_s", [0.0, np.linspace(0.05, 0.3, COUNT)])
def test_the_declared_delay_is_the_true_one_with_the_steering_filter_in_it(smoothing_s):
    fleet, wanted = on_a_straight(smoothing_s), 1e-4
    command = fleet.cars.model.command_for(np.full(COUNT, wanted), fleet.cars.speed_mps)
    for _ in range(STEPS):
        fleet.advance(command)
    lag_s = STEPS * GAP_S - fleet.error[:, 2] / (wanted * SPEED_MPS)  # a delayed step is a delayed ramp in course
    np.testing.assert_allclose(lag_s + GAP_S / 2, fleet.delays_s[:, 0], atol=0.005)
    np.testing.assert_allclose(fleet.delays_s[:, 0] - on_a_straight(0.0).delays_s[:, 0], smoothing_s, atol=0.001)
