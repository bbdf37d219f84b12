"""Check that the runtime's back end computes what the trained policy does."""

import numpy as np
import torch

from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.interface import probe_inputs
from selfdrive_e2e.trainer.models.policy import Policy

PROBES = 10
TOLERANCE = 1e-3  # of each output's largest magnitude, so that curvature is held as tightly as distance


def require_parity(policy: Policy, bundle: Bundle) -> float:
    """Compare every output with `policy`, unfused and in evaluation mode. Returns the worst relative difference."""
    backend = OnnxRuntimeBackend(bundle)
    differences = dict.fromkeys(bundle.manifest.outputs, 0.0)
    # A trained model sees no road in the probes, and a sigmoid's far tail is only accurate in absolute terms.
    magnitudes = {name: 1.0 if spec.unit == "probability" else 1e-3 for name, spec in bundle.manifest.outputs.items()}
    for index in range(PROBES):
        inputs = probe_inputs(policy.config, index)
        for name, array in inputs.items():
            backend.inputs[name][...] = array[0]
        backend.run()
        with torch.no_grad():
            outputs = policy(**{name: torch.from_numpy(array) for name, array in inputs.items()})
        for name, tensor in outputs.items():
            expected, found = tensor[0].numpy(), backend.outputs.arrays[name]
            if not (np.isfinite(expected).all() and np.isfinite(found).all()):
                raise InputError(f"the policy's {name} is not finite; nothing was written")
            differences[name] = max(differences[name], float(np.abs(found - expected).max()))
            magnitudes[name] = max(magnitudes[name], float(np.abs(expected).max()))
    worst, name = max((differences[name] / magnitudes[name], name) for name in differences)
    if worst > TOLERANCE:
        raise InputError(
            f"ONNX Runtime and PyTorch disagree on {name} by {worst:.2%} of its size, "
            f"over the {TOLERANCE:.1%} allowed; nothing was written"
        )
    return worst
