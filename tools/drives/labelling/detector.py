"""Find vehicles in a picture, with an ONNX model that answers as DETR does."""

from functools import cache
from pathlib import Path

import cv2
import numpy as np
import onnxruntime

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError

MAX_MODEL_BYTES = 2**31
MIN_SCORE = 0.3  # under it a box is not even a reason for doubt
LIGHT_CLASSES, HEAVY_CLASSES, TWO_WHEELED_CLASSES = [3], [6, 8], [2, 4]  # COCO's: car; bus, truck; bicycle, motorcycle
_COCO_CLASSES = 92  # the last is "nothing"
_SAME_VEHICLE_OVERLAP = 0.6
_IMAGENET_MEAN, _IMAGENET_DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)


def pixel_values(rgb: Array) -> Array:
    """(1, 3, H, W), normalised as for ImageNet."""
    return ((rgb / np.float32(255) - _IMAGENET_MEAN) / _IMAGENET_DEVIATION).transpose(2, 0, 1)[None]


def cpu_session(model: str | bytes) -> onnxruntime.InferenceSession:
    """On one thread, since import has a process for each core."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])


class Detector:
    """It takes one picture of any size, and gives `logits` (1, N, 92) over COCO and `pred_boxes` (1, N, 4)."""

    def __init__(self, path: Path) -> None:
        if not path.is_file() or path.stat().st_size > MAX_MODEL_BYTES:
            raise InputError(f"--detector {path} must be detr, none, or a file of at most 2 GiB")
        try:
            self._session = cpu_session(str(path))
        except Exception as error:  # ONNX Runtime's errors share no other base
            raise InputError(f"--detector {path} is not an ONNX model: {str(error).splitlines()[0]}") from None
        self._path = path
        self(np.zeros((64, 96, 3), np.uint8))

    def __call__(self, rgb: Array) -> Array:
        """A row for each vehicle: left, top, right and bottom in pixels, its score, and the heavy and two-wheeled
        classes' shares of that."""
        try:
            logits, boxes = self._session.run(["logits", "pred_boxes"], {"pixel_values": pixel_values(rgb)})
        except Exception as error:
            raise InputError(f"--detector {self._path} does not run as DETR: {str(error).splitlines()[0]}") from None
        if boxes.ndim != 3 or boxes.shape[::2] != (1, 4) or logits.shape != (*boxes.shape[:2], _COCO_CLASSES):
            raise InputError(f"--detector {self._path} must give logits (1, N, 92) and pred_boxes (1, N, 4)")
        odds = np.exp(logits[0] - logits[0].max(axis=1, keepdims=True))
        kinds = np.stack([odds[:, one].sum(axis=1) for one in (LIGHT_CLASSES, HEAVY_CLASSES, TWO_WHEELED_CLASSES)], 1)
        scores = kinds.sum(axis=1) / odds.sum(axis=1)  # a pickup is half car and half truck, and surely a vehicle
        middles, sizes = boxes[0, :, :2] * rgb.shape[1::-1] - 0.5, boxes[0, :, 2:] * rgb.shape[1::-1]
        rectangles = np.c_[middles - sizes / 2, sizes]
        scores = np.where(np.isfinite(rectangles).all(axis=1) & (sizes > 1).all(axis=1), np.nan_to_num(scores), 0)
        kept = np.array(cv2.dnn.NMSBoxes(rectangles.tolist(), scores.tolist(), MIN_SCORE, _SAME_VEHICLE_OVERLAP), int)
        corners = np.c_[middles - sizes / 2, middles + sizes / 2][kept]
        return np.c_[corners, scores[kept], kinds[kept, 1:] / kinds[kept].sum(axis=1, keepdims=True)]


load_detector = cache(Detector)
