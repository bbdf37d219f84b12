"""Hand-made moments of a world log, on a straight road."""

import numpy as np
import torch

from selfdrive_e2e.drives.drive import LOG_SHAPES, TRAFFIC_TIMES_S, Light
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.log import WorldLogs


def exact_ego():
    ego = EgoModel()
    ego.load_state_dict({"logarithms": torch.tensor([2.0, 0.001, 2.001, 1.0, 1.0]).log()})
    return ego


def moment(speed_mps, offset_m=0.0, car=None, light=Light.NONE, line_m=np.nan, intended=0, bend=0.0):
    """`car` is another's distance, offset and speed."""
    traffic = np.full(LOG_SHAPES["traffic"], np.nan)
    if car:
        traffic[0] = np.stack([car[0] + car[2] * TRAFFIC_TIMES_S, np.full_like(TRAFFIC_TIMES_S, car[1])], axis=1)
    sizes_m = np.tile([4.5, 1.8], (len(traffic), 1))
    fields = (
        [offset_m, 0, bend, 0],
        [3.6, 1, 1, intended],
        np.full(33, bend),
        traffic,
        sizes_m,
        light,
        line_m,
        speed_mps,
    )
    return WorldLogs(*(np.array([values], np.float32) for values in fields))
