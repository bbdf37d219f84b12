"""openpilot's own model in, a bundle out."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from selfdrive_e2e.backends import one_line
from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import MAX_MODEL_BYTES, Bundle, write_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.stock.files import find_files
from selfdrive_e2e.export.stock.network import read_network
from selfdrive_e2e.export.stock.rules import read_rules
from selfdrive_e2e.export.stock.wrapping import NARROW_CAMERA, WIDE_CAMERA, wrap
from selfdrive_e2e.manifest import Manifest
from selfdrive_e2e.reference import Reference, Sample

Arrays = dict[str, NDArray[Any]]

# How far a back end may be from float32 on the CPU, as a share of an output's size; and the least size, by unit.
_TOLERANCES = {"fp32": 0.01, "fp16": 0.05}
_LEAST_SIZES = {"1/m": 0.0025, "m/s^2": 4.0, "rad": 0.1, "rad/s": 0.1, "0 or 1": 100.0}  # a switch may fall either way
_MARGIN = 2.0


def convert_model(source: Path, out: Path, precision: str = "fp32") -> Bundle:
    """`precision` is fp32, to which the weights are widened, or fp16, which leaves the types as they came."""
    if out.suffix.lower() != ".bundle" or out.is_dir():  # which also keeps a slip from overwriting the model
        raise InputError(f"{out}: name a file that ends in .bundle. `selfdrive-e2e export` can make plain ONNX of that")
    files = find_files(source)
    rules, networks = read_rules(files[0]), [read_network(path) for path in files]
    try:
        inputs, outputs, exact = wrap(networks, rules, float32=True)
        model = exact if precision == "fp32" else wrap(networks, rules, float32=False)[2]
        manifest = Manifest(
            narrow_camera=NARROW_CAMERA,
            wide_camera=WIDE_CAMERA,
            steering_smoothing_s=rules.steering_smoothing_s,
            inputs=inputs,
            outputs=outputs,
            precision=precision,
            modeld=rules.modeld,
            provenance={
                "trained_on": "comma's own data: this is openpilot's model, converted",
                "converted_from": [
                    {"file": ascii(each.path.name)[1:-1], "sha256": each.sha256, "checkpoint": each.checkpoint}
                    for each in networks
                ],
                "rules": {name: value for name, value in asdict(rules).items() if name != "modeld"},
            },
        )
    except ValidationError as error:
        raise InputError(f"{files[-1]} does not fit a bundle: {error.errors()[0]['msg']}") from error
    except InputError:
        raise
    except Exception as error:  # `onnx` meets a malformed graph with errors that share no narrower base class
        raise InputError(f"{files[-1]} is not a sound ONNX graph: {one_line(error):.300}") from error
    if len(model) > MAX_MODEL_BYTES:
        remedy = ": try --precision fp16" if precision == "fp32" else ""
        raise InputError(f"the graph would be larger than the {MAX_MODEL_BYTES >> 20} MiB that a bundle holds{remedy}")
    return write_bundle(out, manifest, model, _reference(manifest, exact, model, files[-1]))


def _reference(manifest: Manifest, exact: bytes, model: bytes, path: Path) -> Reference:
    """Running the graph also shows that it loads, before anything is written."""
    probes = list(_probes(manifest))
    expected = _answers(Bundle(manifest, exact, path), probes)
    found = expected if model is exact else _answers(Bundle(manifest, model, path), probes)
    samples = []
    for inputs, outputs, rounded in zip(probes, expected, found, strict=True):
        tolerances = {}
        for name, values in outputs.items():
            size = max(float(np.abs(values).max()), _LEAST_SIZES.get(manifest.outputs[name].unit, 1.0))
            seen = float(np.abs(rounded[name] - values).max())
            tolerances[name] = max(_TOLERANCES[manifest.precision] * size, _MARGIN * seen)
        samples.append(Sample(inputs, outputs, tolerances))
    return Reference.from_samples(manifest, samples)


def _answers(bundle: Bundle, probes: list[Arrays]) -> list[Arrays]:
    backend, answers = OnnxRuntimeBackend(bundle), []
    for probe in probes:
        for name, array in backend.inputs.items():
            array[...] = probe[name]
        backend.run()
        if names := backend.outputs.non_finite():
            raise InputError(f"{bundle.path}: on a test picture, its {names[0]} is not finite")
        answers.append(backend.outputs.copy())
    return answers


def _probes(manifest: Manifest) -> Iterator[Arrays]:
    """Two steps, in at least one of which every input counts."""
    rng = np.random.default_rng(0)
    for index in range(2):
        probe: Arrays = {name: np.zeros(spec.shape[1:], spec.dtype) for name, spec in manifest.inputs.items()}
        for frame in (array for array in probe.values() if array.dtype == np.uint8):
            frame[:4] = rng.integers(60, 160, (16, 32)).repeat(8, axis=0).repeat(8, axis=1)
            frame[4:] = 128
        probe["speed_mps"][:], probe["action_delay_s"][:] = 20.0, (0.35, 0.6)
        if index:
            probe["feature_history"][:] = rng.normal(0, 0.05, probe["feature_history"].shape)
            probe["lane_change_impulses"][-2, 0] = probe["left_hand_traffic"][0] = 1
        yield probe
