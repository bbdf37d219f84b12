"""Our back ends beside the usual ways to run the same weights: on one core, on the same inputs, in turns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnxruntime
from numpy.typing import NDArray

from selfdrive_e2e.backends import Backend, OutputBlock
from selfdrive_e2e.backends.onnx_runtime import CPU_PROVIDER, OnnxRuntimeBackend
from selfdrive_e2e.backends.open_vino import AS_EXPORTED, ONE_THREAD, OpenVinoBackend, compile_graph
from selfdrive_e2e.benchmarks.frame_pool import CALIBRATION, FramePool
from selfdrive_e2e.benchmarks.race import race
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.manifest import Manifest
from selfdrive_e2e.reference import Reference, Sample
from selfdrive_e2e.vehicle import VehicleState

Model = Callable[[dict[str, NDArray[Any]]], Mapping[str, Any]]  # with batch axes
Standings = dict[str, dict[str, Any]]  # each contestant's figures, or under "skipped" why it has none

OURS = ("cpu", "openvino")
LIKE_FOR_LIKE = ("onnxruntime_default", "openvino_f32", "pytorch_eager")

_FALLBACK_TOLERANCE = 1e-3  # of each output's size


class Peer:
    """A library called in its ordinary way, dressed as a back end. Only `infer` is timed."""

    def __init__(self, manifest: Manifest, model: Model) -> None:
        self._model = model
        self._batch = {name: np.zeros(spec.shape, spec.dtype) for name, spec in manifest.inputs.items()}
        self.inputs = {name: array[0] for name, array in self._batch.items()}
        self.outputs = OutputBlock(manifest.outputs)

    def infer(self) -> Mapping[str, Any]:
        return self._model(self._batch)

    def run(self) -> None:
        results = self.infer()
        for name, array in self.outputs.arrays.items():
            array[...] = np.asarray(results[name])[0]


def measure_backends(bundle: Bundle, pytorch: Peer | str, pool: FramePool, turns: int) -> Standings:
    """`pytorch` is a peer, or the reason why there is none."""
    contestants: dict[str, Backend] = {"cpu": OnnxRuntimeBackend(bundle), "onnxruntime_default": _onnxruntime(bundle)}
    absent: dict[str, str] = {}
    types: dict[str, str] = {}
    try:
        contestants["openvino"] = OpenVinoBackend(bundle)
        for name, settings in (("openvino_f32", ONE_THREAD | AS_EXPORTED), ("openvino_default", ONE_THREAD)):
            model = compile_graph(bundle, settings)
            contestants[name] = Peer(bundle.manifest, model)
            types[name] = model.get_property("INFERENCE_PRECISION_HINT").get_type_name()
    except InputError as error:
        absent["openvino"] = str(error)
    if isinstance(pytorch, str):
        absent["pytorch_eager"] = pytorch
    else:
        contestants["pytorch_eager"] = pytorch

    reference = bundle.reference or _reference_from(contestants.get("pytorch_eager", contestants["cpu"]), bundle, pool)
    agreements = {name: reference.check(each) for name, each in contestants.items()}  # which leaves them equal inputs
    calls = {name: each.infer if isinstance(each, Peer) else each.run for name, each in contestants.items()}
    figures = {
        name: {
            "ms": round(time_ms, 4),
            "floats": types.get(name, "f32"),
            "lateral_accel_mps2": _finite(agreements[name].lateral_accel_mps2),
            "worst_output": agreements[name].worst_output,
            "worst_share": _finite(agreements[name].worst_share),
        }
        for name, time_ms in race(calls, turns).items()
    }
    return figures | {name: {"skipped": reason} for name, reason in absent.items()}


def backend_speedup(standings: Standings) -> float:
    """The fastest peer that computes in the same precision, over the fastest of ours."""
    times_ms = {name: figures["ms"] for name, figures in standings.items() if "ms" in figures}
    peer_ms, our_ms = (min(times_ms[name] for name in names if name in times_ms) for names in (LIKE_FOR_LIKE, OURS))
    return peer_ms / our_ms


def _onnxruntime(bundle: Bundle) -> Peer:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(bundle.model, options, [CPU_PROVIDER])
    names = [output.name for output in session.get_outputs()]
    return Peer(bundle.manifest, lambda inputs: dict(zip(names, session.run(None, inputs), strict=True)))


def _reference_from(backend: Backend, bundle: Bundle, pool: FramePool) -> Reference:
    """For a bundle that stores none: what `backend` makes of the drawn road."""
    Driver(bundle, backend=backend).step(pool.next_frames(0), VehicleState(20.0, CALIBRATION))
    outputs = backend.outputs.arrays
    tolerances = {name: _FALLBACK_TOLERANCE * max(float(abs(array).max()), 1e-3) for name, array in outputs.items()}
    return Reference.from_samples(bundle.manifest, [Sample(backend.inputs, outputs, tolerances)])


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return float(f"{value:.3g}") if np.isfinite(value) else None
