"""Choose the layers that can be INT8 while the graph still agrees with its float32 self."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.clips import Clip, Tensors
from selfdrive_e2e.export.differences import Differences, drive
from selfdrive_e2e.export.int8 import Calibrated
from selfdrive_e2e.export.parity import run_bundle

HEADROOM = 0.6  # of each limit may be used here: other frames will differ by more than those it was calibrated on
MAX_FAILURES = 3  # of the layers that are tried one by one: each try runs every clip


def choose_layers(traced: Bundle, calibrated: Calibrated, clips: Sequence[Clip], tolerance_mps2: float) -> list[str]:
    """All of them if that agrees. Otherwise as many as do, of those that add the least error for their size."""
    manifest = traced.manifest.model_copy(update={"precision": "int8"})

    def run(layers: Sequence[str], clips: Sequence[Clip]) -> Tensors:
        model = calibrated.quantised(layers) if layers else traced.model
        return drive(run_bundle(replace(traced, model=model)), clips, manifest)

    expected, layers = run([], clips), list(calibrated.macs)

    def problems(layers: Sequence[str]) -> list[str]:
        return Differences(manifest, expected, [run(layers, clips)], tolerance_mps2).problems(HEADROOM)

    if not problems(layers):
        return layers
    # Commands differ rarely and then by much. The features, which they follow from, give a steadier ranking.
    steps = [clip[-1:] for clip in clips]
    features = run([], steps)["features"]
    layers.sort(
        key=lambda name: float(np.mean((run([name], steps)["features"] - features) ** 2)) / calibrated.macs[name]
    )
    count = bisect_left(range(1, len(layers)), True, key=lambda count: bool(problems(layers[:count])))
    chosen, failures = layers[:count], 0
    for name in layers[count + 1 :]:  # a later one may still fit
        if failures == MAX_FAILURES:
            break
        if problems([*chosen, name]):
            failures += 1
        else:
            chosen.append(name)
    if not chosen:
        raise InputError(
            f"with even one layer in int8, the graph and PyTorch disagree on {problems(layers[:1])[0]}; "
            "nothing was written. Use fp16, a larger --tolerance, or weights trained with --int8-share"
        )
    return chosen
