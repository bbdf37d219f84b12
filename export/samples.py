"""The reference that a bundle carries, with which a device checks its own back end."""

import numpy as np

from selfdrive_e2e.export.clips import Model, generated, play
from selfdrive_e2e.export.differences import Differences, lateral_accel_per_curvature
from selfdrive_e2e.reference import Reference, Sample
from selfdrive_e2e.trainer.models.config import PolicyConfig

SAMPLES = 2
MARGIN = 2.0  # times the largest difference seen at export: another back end rounds as much, but differently
# Room for a GPU's own order of sums, and for TF32.
MIN_TOLERANCE = 0.005  # of an output's size
MIN_LATERAL_TOLERANCE_MPS2 = 0.01


def make_reference(config: PolicyConfig, policy: Model, graph: Model, differences: Differences) -> Reference:
    """The scenes are always generated, because bundles get shared and a user's drives may show people."""
    manifest = differences.manifest
    tolerances = {
        name: max(MARGIN * float(differences.by_step(name).max()), MIN_TOLERANCE * differences.size(name))
        for name in manifest.outputs
    }
    lateral_mps2 = max(MARGIN * differences.figures()["lateral_accel_mps2"]["max"], MIN_LATERAL_TOLERANCE_MPS2)
    samples = []
    for index, stretch in enumerate(generated(config, range(SAMPLES))):
        clip = stretch.load(config)
        if index:  # so that no input is zero in every sample
            clip[-1]["left_hand_traffic"] = np.ones(1, np.float32)
            clip[-1]["lane_change_impulses"][-3, 0] = 1
        *_, (inputs, outputs) = play(clip, policy, config.feature_size, config.recurrent_size)
        curvature = lateral_mps2 / lateral_accel_per_curvature(inputs["speed_mps"]).item()
        limits, found = tolerances | {"curvature": curvature}, graph(inputs)
        # These scenes need not be like those that it was compared on, and it must meet its own reference.
        limits = {
            name: max(limit, MARGIN * float(np.abs(found[name] - outputs[name]).max()))
            for name, limit in limits.items()
        }
        samples.append(Sample(inputs, outputs, limits))
    return Reference.from_samples(manifest, samples)
