"""Read one image, or a folder of them, as footage."""

import re
import struct
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2
import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.picture import Picture, check_same_shape, check_size
from selfdrive_e2e.recordings.series import Floats
from selfdrive_e2e.recordings.timing import RATE_HZ, Shot, usual_fps
from selfdrive_e2e.recordings.video import Warn

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".tif", ".tiff", ".webp", ".avif", ".pgm", ".ppm"}
MAX_IMAGE_BYTES = 256 * 2**20
MIN_FILM_IMAGES = 20  # fewer, found while searching, are stills or thumbnails
STILL_S = 2.0  # A lone image is held for as long as the policy remembers.
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"


class ImageSequence:
    """Images in the order given, shown at their rising `times_s`, or else `fps` a second."""

    def __init__(self, paths: list[Path], warn: Warn, fps: float | None = None, times_s: Floats | None = None) -> None:
        self._paths, self._warn = paths, warn
        self.fps = fps or (1 / STILL_S if len(paths) == 1 else float(RATE_HZ))
        self.duration_s: float | None = len(paths) / self.fps
        self._times_s: Floats = np.arange(len(paths), dtype=np.float64) / self.fps
        self.timestamped = False
        if times_s is not None and len(paths) > 1:
            self.timestamped, self._times_s, self.fps = True, times_s - times_s[0], usual_fps(times_s, paths[0].parent)
            self.duration_s = float(self._times_s[-1]) + 1 / self.fps
        first = next((picture for path in paths if (picture := _read(path)) is not None), None)
        if first is None:
            others = f", nor are the {len(paths) - 1} after it" if len(paths) > 1 else ""
            raise InputError(f"{paths[0]} is not a readable image{others}")
        self.size = first.size

    def __len__(self) -> int:
        return len(self._paths)

    def shots(self, skip_share: float = 0.0) -> Iterator[Shot]:
        for number in range(int(skip_share * len(self._paths)), len(self._paths)):
            path = self._paths[number]
            picture = _read(path)
            if picture is None:
                self._warn(f"{path} is not a readable image, and is left out")
                continue
            check_same_shape(path, picture.size, self.size)
            yield Shot(number, round(float(self._times_s[number]) * 1e9), _loaded(picture))


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES


def list_images(folder: Path) -> list[Path]:
    """A folder's images as a person would order them: 2 before 10, and letter case aside."""
    paths = [path for path in folder.iterdir() if is_image(path) and not path.name.startswith(".") and path.is_file()]
    if all(re.fullmatch(r"\d+\.\d+", path.stem) for path in paths):  # Timestamps: 1.5 comes after 1.25.
        return sorted(paths, key=lambda path: float(path.stem))
    return sorted(paths, key=_natural_key)


def _natural_key(path: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"(\d+)", path.stem.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path.name


def _loaded(picture: Picture) -> Callable[[], Picture]:
    return lambda: picture


def _read(path: Path) -> Picture | None:
    if path.stat().st_size > MAX_IMAGE_BYTES:
        raise InputError(f"{path} is larger than the {MAX_IMAGE_BYTES >> 20} MiB that an image may be")
    data = path.read_bytes()
    if data.startswith(_PNG_START) and len(data) >= 24:  # A small PNG can unpack to gigabytes.
        check_size(path, *struct.unpack_from(">II", data, len(_PNG_START)))
    try:
        # This applies the EXIF orientation, and brings grey, alpha and 16-bit images to 8-bit BGR.
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR)
    except cv2.error:
        return None
    if image is None:
        return None
    check_size(path, image.shape[1], image.shape[0])
    return Picture.from_bgr(np.asarray(image, np.uint8))
