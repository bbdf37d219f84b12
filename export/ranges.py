"""Calibration: the values that the float32 graph's tensors take on some clips."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import onnx
import onnxruntime

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.clips import Clip, Tensors, batched, play


@dataclass(frozen=True)
class Range:
    """Of each channel."""

    low: Array
    high: Array
    mean: Array

    @property
    def peak(self) -> float:
        return float(max(-self.low.min(), self.high.max()))


def observe(model: bytes, channel_axes: Mapping[str, int], clips: Iterable[Clip]) -> dict[str, Range]:
    """The range of each tensor named in `channel_axes`."""
    graph = onnx.load_from_string(model)
    exposed = {value.name for value in (*graph.graph.output, *graph.graph.input)}
    graph.graph.output.extend(onnx.ValueInfoProto(name=name) for name in channel_axes if name not in exposed)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # the same sums in the same order, so the same drives give the same graph
    session = onnxruntime.InferenceSession(graph.SerializeToString(), options, ["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    carried = {
        o.name: o.shape[1] for name in ("features", "next_state") for o in session.get_outputs() if o.name == name
    }

    def run(inputs: Tensors) -> Tensors:
        tensors = batched(inputs) | dict(zip(names, session.run(names, batched(inputs)), strict=True))
        return tensors | {name: tensors[name][0] for name in carried}

    steps: dict[str, list[tuple[Array, Array, Array]]] = {name: [] for name in channel_axes}
    for clip in clips:
        for _, tensors in play(clip, run, *carried.values()):
            for name, axis in channel_axes.items():
                rows = np.moveaxis(tensors[name], axis, 0).reshape(tensors[name].shape[axis], -1)
                steps[name].append((rows.min(1), rows.max(1), rows.mean(1)))
    ranges = {}
    for name, found in steps.items():
        lows, highs, means = np.array(found, np.float64).swapaxes(0, 1)
        if not np.isfinite(means).all():
            raise InputError(f"the policy's tensor {name} is not finite; nothing was written")
        ranges[name] = Range(lows.min(0), highs.max(0), means.mean(0))
    return ranges
