"""Simulated cars that each keep pace with a recorded one, while their steering is someone else's."""

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import placed, rates_along, relative
from selfdrive_e2e.drives.vehicle import TICK_S, VehicleModel, Vehicles
from selfdrive_e2e.trainer.sim.situation import ACCEL, ANCHOR_POSES, CURVATURE, HISTORY_POSES, Situation, planned

_LOOK_AHEAD_STEPS = 5  # of the recorded track, to cover the longest delay


class SimulatedCars:
    """Speed follows the recording, as under cruise control: pictures can only be made near where they were taken."""

    def __init__(
        self,
        tracks: Array,
        offsets_m: Array,
        headings_rad: Array,
        rng: np.random.Generator,
        smoothing_s: Array | float = 0.0,
    ) -> None:
        """`tracks` is (count, steps, 4). Each car starts beside its first pose, settled on the recorded curvature.

        `smoothing_s` is the lag of the runtime's steering filter, which stands between each command and its car.
        """
        self._tracks, self.step = tracks, 0
        self._curvatures, self._accels = rates_along(tracks)
        speed, curvature = tracks[:, 0, 3], self._curvatures[:, 0]
        start = placed(np.stack([0 * speed, offsets_m, headings_rad, speed], axis=1), tracks[:, 0])
        self.cars = Vehicles(VehicleModel.random(rng, len(tracks)), start, curvature)
        self._smoothing_s = smoothing_s
        self._half_smoothed = self._smoothed = self.cars.model.command_for(curvature, speed)
        behind_m = speed[:, None] * GAP_S * np.arange(1 - HISTORY_POSES, 1)
        turn = curvature[:, None] * behind_m
        arc = np.stack([behind_m, behind_m * turn / 2, turn, speed[:, None] + 0 * turn], axis=-1)
        self._history = placed(arc, start[:, None])

    @property
    def error(self) -> Array:
        """Each car's pose as seen from the recorded one."""
        return relative(self.cars.poses, self._tracks[:, self.step])

    @property
    def delays_s(self) -> Array:
        """(count, [lateral, longitudinal]): how far ahead an action takes effect, counting half the time it is held."""
        model = self.cars.model
        lags_s = np.stack([model.steering_delay_s(self.cars.speed_mps) + self._smoothing_s, model.drive_lag_s], axis=1)
        return np.maximum(lags_s, 0.0) + GAP_S / 2

    def situation(self, anchor_s: float) -> Situation:
        first = self.step + round(anchor_s / GAP_S)
        anchor = self._tracks[:, first : first + ANCHOR_POSES].copy()
        return Situation(self._history, anchor, np.full(len(anchor), anchor_s))

    def actions(self, plans: Array) -> tuple[Array, Array]:
        """The curvature and acceleration to command now, so that these cars follow `plans`."""
        lateral_s, longitudinal_s = self.delays_s.T
        curvature = self.cars.model.command_for(planned(plans, CURVATURE, lateral_s), self.cars.speed_mps)
        return curvature, planned(plans, ACCEL, longitudinal_s)

    def parallel_command(self) -> Array:
        """The curvature command that copies the recorded steering, and so leaves any error as it is."""
        return self.cars.model.command_for(self._ahead(self._curvatures, self.delays_s[:, 0]), self.cars.speed_mps)

    def advance(self, curvature: Array) -> None:
        too_fast_mps = self.cars.speed_mps - self._tracks[:, self.step, 3]
        accel = self._ahead(self._accels, self.delays_s[:, 1]) - 0.5 * self.error[:, 0] - 1.2 * too_fast_mps
        accel, share = np.clip(accel, -8, 4), TICK_S / (self._smoothing_s / 2 + TICK_S)
        for _ in range(round(GAP_S / TICK_S)):
            self._half_smoothed = self._half_smoothed + share * (curvature - self._half_smoothed)
            self._smoothed = self._smoothed + share * (self._half_smoothed - self._smoothed)
            self.cars.advance(self._smoothed, accel)
        self._history = np.concatenate([self._history[:, 1:], self.cars.poses[:, None]], axis=1)
        self.step += 1

    def _ahead(self, rates: Array, ahead_s: Array) -> Array:
        """Rates lie halfway between poses."""
        fraction, whole = np.modf(np.clip(ahead_s / GAP_S - 0.5, 0, _LOOK_AHEAD_STEPS))
        rows, index = np.arange(len(rates)), self.step + whole.astype(int)
        return np.asarray(rates[rows, index] * (1 - fraction) + rates[rows, index + 1] * fraction)
