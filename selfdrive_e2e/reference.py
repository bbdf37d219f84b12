"""A few inputs and what PyTorch made of them, so that a device can check its back end without PyTorch or drives."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.agreement import lateral_accel_per_curvature
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.manifest import Manifest, TensorSpec

Arrays = Mapping[str, NDArray[Any]]


class _Outputs(Protocol):
    @property
    def arrays(self) -> Arrays: ...


class _Backend(Protocol):
    """`backends.Backend`, which lies a layer above bundles."""

    @property
    def inputs(self) -> Arrays: ...

    @property
    def outputs(self) -> _Outputs: ...

    def run(self) -> None: ...


@dataclass(frozen=True)
class Sample:
    """One step, without batch axes. A tolerance is the most that any element of that output may be off."""

    inputs: Arrays
    outputs: Arrays
    tolerances: Mapping[str, float]


@dataclass(frozen=True)
class Agreement:
    """How near a back end came. An output that is not finite is infinitely far."""

    lateral_accel_mps2: float  # the largest difference in steering
    worst_output: str
    worst_share: float  # that output's difference, as a share of its tolerance

    @property
    def passed(self) -> bool:
        return self.worst_share <= 1


class Reference:
    """Stored as records whose layout follows from the manifest: see docs/bundle-format.md."""

    def __init__(self, records: NDArray[np.void]) -> None:
        self._records = records

    @classmethod
    def from_samples(cls, manifest: Manifest, samples: Sequence[Sample]) -> Self:
        records = np.zeros(len(samples), _record_type(manifest))
        for index, sample in enumerate(samples):
            for part, values in vars(sample).items():
                for name, value in values.items():
                    records[part][name][index] = value
        return cls(records)

    @classmethod
    def from_bytes(cls, manifest: Manifest, data: bytes) -> Self:
        record_type = _record_type(manifest)
        if not data or len(data) % record_type.itemsize:
            raise InputError("the reference does not fit the manifest's inputs and outputs")
        records = np.frombuffer(data, record_type)
        for name in manifest.outputs:
            tolerances = records["tolerances"][name]
            if not (np.isfinite(tolerances).all() and (tolerances > 0).all()):
                raise InputError(f"the reference's tolerance for {name} is not a positive number")
        return cls(records)

    def to_bytes(self) -> bytes:
        return self._records.tobytes()

    def __len__(self) -> int:
        return len(self._records)

    def __iter__(self) -> Iterator[Sample]:
        for record in self._records:
            inputs, outputs, tolerances = ({name: part[name] for name in part.dtype.names} for part in record)
            yield Sample(inputs, outputs, tolerances)

    def check(self, backend: _Backend) -> Agreement:
        """Run every sample through a back end of the same bundle. This overwrites its inputs and outputs."""
        lateral_mps2, shares = 0.0, []
        for sample in self:
            for name, array in backend.inputs.items():
                array[...] = sample.inputs[name]
            backend.run()
            found = backend.outputs.arrays
            differences = {name: _difference(found[name], sample.outputs[name]) for name in found}
            shares += [(differences[name] / float(sample.tolerances[name]), name) for name in found]
            per_curvature = lateral_accel_per_curvature(sample.inputs["speed_mps"]).item()
            lateral_mps2 = max(lateral_mps2, differences["curvature"] * per_curvature)
        share, name = max(shares)
        return Agreement(lateral_mps2, name, share)


def _difference(found: NDArray[np.float32], expected: NDArray[np.float32]) -> float:
    with np.errstate(invalid="ignore", over="ignore"):
        largest = float(np.abs(found - expected).max())
    return largest if math.isfinite(largest) else math.inf


def _record_type(manifest: Manifest) -> np.dtype[np.void]:
    def tensors(specs: Mapping[str, TensorSpec]) -> list[tuple[str, np.dtype[Any], tuple[int, ...]]]:
        return [(name, np.dtype(specs[name].dtype).newbyteorder("<"), specs[name].shape[1:]) for name in sorted(specs)]

    tolerances = [(name, "<f4") for name in sorted(manifest.outputs)]
    return np.dtype(
        [("inputs", tensors(manifest.inputs)), ("outputs", tensors(manifest.outputs)), ("tolerances", tolerances)]
    )
