"""Check that the runtime's back end computes what the trained policy does."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import torch

from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.clips import Model, Tensors
from selfdrive_e2e.export.interface import probe_inputs
from selfdrive_e2e.manifest import TensorSpec
from selfdrive_e2e.trainer.models.policy import Policy

PROBES = 10
TOLERANCE = 1e-3  # of each output's largest magnitude, so that curvature is held as tightly as distance


def run_policy(policy: Policy) -> Model:
    def run(inputs: Tensors) -> Tensors:
        with torch.inference_mode():
            outputs = policy(**{name: torch.tensor(array[None]) for name, array in inputs.items()})
        return _finite({name: tensor[0].numpy() for name, tensor in outputs.items()}, "policy")

    return run


def run_bundle(bundle: Bundle) -> Model:
    backend = OnnxRuntimeBackend(bundle)

    def run(inputs: Tensors) -> Tensors:
        for name, array in inputs.items():
            backend.inputs[name][...] = array
        backend.run()
        return _finite(backend.outputs.copy(), f"{bundle.manifest.precision} graph")

    return run


def magnitude(spec: TensorSpec, values: Iterable[np.ndarray]) -> float:
    """What a difference is relative to. A sigmoid's far tail is only accurate in absolute terms."""
    return 1.0 if spec.unit == "probability" else max(1e-3, *(float(np.abs(value).max()) for value in values))


def require_parity(policy: Policy, bundle: Bundle) -> float:
    """Compare every output with `policy`, unfused and in evaluation mode. Returns the worst relative difference.

    A float32 graph is run on seeded inputs. One of lower precision cannot come this close, so for it the comparison
    is with the PyTorch outputs that its bundle carries.
    """
    expected, found = zip(*_answers(policy, bundle), strict=True)
    worst, name = max(
        (
            max(float(np.abs(a[name] - b[name]).max()) for a, b in zip(expected, found, strict=True))
            / magnitude(spec, (outputs[name] for outputs in expected)),
            name,
        )
        for name, spec in bundle.manifest.outputs.items()
    )
    if worst > TOLERANCE:
        raise InputError(
            f"ONNX Runtime and PyTorch disagree on {name} by {worst:.2%} of its size, "
            f"over the {TOLERANCE:.1%} allowed; nothing was written"
        )
    return worst


def _answers(policy: Policy, bundle: Bundle) -> Iterator[tuple[Tensors, Mapping[str, np.ndarray]]]:
    expected = run_policy(policy)
    if bundle.manifest.precision != "fp32" and bundle.reference is not None:
        for sample in bundle.reference:
            yield expected(dict(sample.inputs)), sample.outputs
        return
    found = run_bundle(bundle)
    for index in range(PROBES):
        inputs: Tensors = {name: array[0] for name, array in probe_inputs(policy.config, index).items()}
        yield expected(inputs), found(inputs)


def _finite(outputs: Tensors, whose: str) -> Tensors:
    for name, array in outputs.items():
        if not np.isfinite(array).all():
            raise InputError(f"the {whose}'s {name} is not finite; nothing was written")
    return outputs
