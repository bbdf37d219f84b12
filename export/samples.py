"""The reference that a bundle carries, with which a device checks its own back end."""

from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.agreement import lateral_accel_per_curvature
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.clips import Clip, Model, generated, play
from selfdrive_e2e.export.differences import Differences
from selfdrive_e2e.reference import Reference, Sample
from selfdrive_e2e.trainer.models.config import PolicyConfig

SAMPLES = 2
MARGIN = 2.0  # times the largest difference seen at export: another back end rounds as much, but differently
# Room for a GPU's own order of sums, and for TF32.
MIN_TOLERANCE = 0.005  # of an output's size
MIN_LATERAL_TOLERANCE_MPS2 = 0.01


def reference_clips(config: PolicyConfig) -> list[Clip]:
    """They are always generated, because bundles get shared and a user's drives may show people."""
    clips = [stretch.load(config) for stretch in generated(config, range(SAMPLES))]
    last = clips[-1][-1]  # so that no input is zero in every sample
    last["left_hand_traffic"] = np.ones(1, np.float32)
    last["lane_change_impulses"][-3, 0] = 1
    return clips


def make_reference(
    config: PolicyConfig, clips: Sequence[Clip], policy: Model, graph: Model, differences: Differences
) -> Reference:
    """The last step of each clip. A back end's commands are held to the rule that the graph's were."""
    manifest, tolerance_mps2 = differences.manifest, differences.tolerance_mps2
    tolerances = {
        name: max(MARGIN * float(differences.by_step(name).max()), MIN_TOLERANCE * differences.size(name))
        for name in manifest.outputs
    }
    lateral_mps2 = max(MARGIN * differences.figures()["lateral_accel_mps2"]["max"], MIN_LATERAL_TOLERANCE_MPS2)
    samples = []
    for clip in clips:
        *_, (inputs, outputs) = play(clip, policy, config.feature_size, config.recurrent_size)
        per_curvature = lateral_accel_per_curvature(inputs["speed_mps"]).item()
        limits = tolerances | {"curvature": lateral_mps2 / per_curvature}
        apart = {name: float(np.abs(value - outputs[name]).max()) for name, value in graph(inputs).items()}
        # These scenes need not be like those that it was compared on, and it must meet its own reference.
        limits = {name: max(limit, MARGIN * apart[name]) for name, limit in limits.items()}
        for name, most in (("curvature", tolerance_mps2 / per_curvature), ("acceleration", tolerance_mps2)):
            if apart[name] > most:
                raise InputError(
                    f"the {manifest.precision} graph and PyTorch disagree on {name} in a generated scene, "
                    f"by over {tolerance_mps2:g} m/s^2; nothing was written"
                )
            limits[name] = min(limits[name], most)
        samples.append(Sample(inputs, outputs, limits))
    return Reference.from_samples(manifest, samples)
