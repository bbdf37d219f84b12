"""Depth from a user's ONNX model, such as Depth Anything or MiDaS, scaled to metres by the road."""

from pathlib import Path

import cv2
import numpy as np
import onnxruntime

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.road_prior import rays
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera

MAX_MODEL_BYTES = 2**31
_FREE_SIDE_STEP = 224  # a multiple of both 14 and 32, which such models' patches need
_MAX_SIDE_PX = 4096
_IMAGENET_MEAN, _IMAGENET_DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)
_CORRIDOR_M, _REACH_M = 1.5, 40.0


class DepthModel:
    """One float32 input, (1, 3, H, W) RGB normalised as for ImageNet. Its first output is depth or inverse depth."""

    def __init__(self, path: Path) -> None:
        if not path.is_file() or path.stat().st_size > MAX_MODEL_BYTES:
            raise InputError(f"--depth-model {path} must be a file of at most 2 GiB")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        try:
            self._session = onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors share no other base
            raise InputError(f"--depth-model {path} is not an ONNX model: {str(error).splitlines()[0]}") from None
        self._path, inputs = path, self._session.get_inputs()
        if len(inputs) != 1 or inputs[0].type != "tensor(float)" or len(inputs[0].shape) != 4:
            raise InputError(f"--depth-model {path} must take one float32 picture, shaped (1, 3, H, W)")
        free = (_FREE_SIDE_STEP, 2 * _FREE_SIDE_STEP)
        height, width = (n if isinstance(n, int) else other for n, other in zip(inputs[0].shape[2:], free, strict=True))
        if not (0 < height <= _MAX_SIDE_PX and 0 < width <= _MAX_SIDE_PX):
            raise InputError(f"--depth-model {path} takes {width}x{height} pictures, and the limit is {_MAX_SIDE_PX}")
        self._input, self._size = inputs[0].name, (width, height)
        self._run(np.zeros((height, width, 3), np.uint8))

    def inverse_depth(self, rgb: Array, camera: Camera, road: Array) -> Array:
        """Fitted, in scale and shift, to `road`'s inverse depth just ahead. Where that fails, the road itself."""
        output = cv2.resize(self._run(rgb), (camera.width, camera.height), interpolation=cv2.INTER_AREA)
        ahead = (road > 1 / _REACH_M) & (np.abs(rays(camera)[0]) < _CORRIDOR_M * road) & rgb.any(axis=2)
        ahead &= np.isfinite(output)
        ground = np.maximum(road, 0)
        if ahead.sum() < 16 or not np.ptp(output[ahead]) > 0:
            return ground
        if np.corrcoef(output[ahead], road[ahead])[0, 1] < 0:  # it falls toward the car, so it is depth
            output = 1 / np.maximum(output, 1e-6)
        seen, wanted, weights = output[ahead], road[ahead], np.ones(ahead.sum())
        for _ in range(5):  # toward least absolute error, since a vehicle may stand there
            scale, shift = np.polyfit(seen, wanted, 1, w=weights)
            weights = (np.abs(scale * seen + shift - wanted) + 1e-3) ** -0.5
        return np.fmax(np.minimum(scale * output + shift, 1.0), ground) if scale > 0 else ground

    def _run(self, rgb: Array) -> Array:
        picture = (cv2.resize(rgb, self._size) / np.float32(255) - _IMAGENET_MEAN) / _IMAGENET_DEVIATION
        try:
            output = np.squeeze(self._session.run(None, {self._input: picture.transpose(2, 0, 1)[None]})[0])
        except Exception as error:
            raise InputError(f"--depth-model {self._path} fails: {str(error).splitlines()[0]}") from None
        if output.ndim != 2:
            raise InputError(f"--depth-model {self._path} must give one map, not an array of shape {output.shape}")
        return np.asarray(output, np.float32)
