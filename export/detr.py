"""Fetch DETR's weights, and convert them once to the ONNX file that import runs."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy
from huggingface_hub import hf_hub_download

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.labelling.detector import cpu_session, pixel_values
from selfdrive_e2e.drives.labelling.view import rgb_from_i420
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.detr_graph import Ranges, backbone_graph, detr_graph
from selfdrive_e2e.files import replacing
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.generate import DriveSpec, render_clip

DETR = "facebook/detr-resnet-50"
_CALIBRATION_CAMERA, _CALIBRATION_SCENES = Camera(512, 256, 600.0, 255.5, 110.0), 16
_TIMEOUT_S = 10


def write_detr(path: Path) -> None:
    """In 8 bits, which is several times as fast."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:  # first, so that a folder that cannot be written costs no download
        weights = download_weights()
        partial.write_bytes(detr_graph(weights, observed_ranges(weights, _calibration_pictures())))


def download_weights(*, local_files_only: bool = False) -> dict[str, Array]:
    try:
        file = hf_hub_download(DETR, "model.safetensors", etag_timeout=_TIMEOUT_S, local_files_only=local_files_only)
    except Exception as error:  # the hub's errors and its HTTP client's share no other base
        raise InputError(f"cannot download {DETR}: {(str(error) or repr(error)).splitlines()[0]}") from None
    try:
        return safetensors.numpy.load_file(file)
    except safetensors.SafetensorError as error:
        raise InputError(f"{file} is damaged, so delete it: {error}") from None


def observed_ranges(weights: Mapping[str, Array], pictures: Iterable[Array]) -> Ranges:
    """Each tensor's extremes in a picture, averaged: one outlier would make every step coarse."""
    session = cpu_session(backbone_graph(weights))
    outputs = (session.run(None, {"pixel_values": pixel_values(rgb)}) for rgb in pictures)
    extremes = np.mean([[(tensor.min(), tensor.max()) for tensor in tensors] for tensors in outputs], axis=0)
    ranges = {
        node.name: (low, high) for node, (low, high) in zip(session.get_outputs(), extremes.tolist(), strict=True)
    }
    darkest, brightest = pixel_values(np.array([[[0] * 3, [255] * 3]])).reshape(3, 2).T
    return ranges | {"input": (float(darkest.min()), float(brightest.max()))}


def _calibration_pictures() -> Iterator[Array]:
    """Generated, so that the file does not depend on whose footage came first."""
    spec = DriveSpec((_CALIBRATION_CAMERA, _CALIBRATION_CAMERA), 0, 1, 1, depth=False, traffic=True, version=2)
    for scene in range(_CALIBRATION_SCENES):
        yield rgb_from_i420(next(render_clip(spec, 0, scene))["narrow"])
