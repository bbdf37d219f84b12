"""The drive: the one on-disk format that every training stage reads (docs/drive-format.md)."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from enum import IntEnum
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.drives.array_files import file_crc32, sampled_crc32, write_array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import scratch_folder
from selfdrive_e2e.geometry import Camera

FORMAT_VERSION = 1
MANIFEST_NAME = "drive.json"
CHECKSUMS_NAME = "checksums.v1.json"  # apart from the manifest, whose bytes are part of a drive's fingerprint
MAX_MANIFEST_BYTES = 1 << 20
MAX_SIDE_PX = 8192
SURFACE_STRIDE_PX = 4
FUTURE_TIMES_S = np.linspace(0.0, 1.0, 21)
TRAFFIC_TIMES_S = np.linspace(0.0, 9.0, 19)
LOGGED_VEHICLES = 10

Array = NDArray[Any]


class Surface(IntEnum):
    """What a cell of the `surface` array shows."""

    BACKGROUND = 0
    OFF_ROAD = 1
    EGO_LANE = 2
    LEFT_LANE = 3
    RIGHT_LANE = 4
    OTHER_ROAD = 5
    OTHER_VEHICLE = 6
    LEAD_VEHICLE = 7
    STOP_LAMP = 8  # red or amber
    GO_LAMP = 9
    UNKNOWN = 255


class Light(IntEnum):
    """The `light` label: what the next traffic light shows."""

    NONE = 0
    GREEN = 1
    AMBER = 2
    RED = 3


class Turn(IntEnum):
    """The `turn` label: whether the driver turns at a junction."""

    NONE = 0
    INTENDED = 1  # coming, or so little begun that only the driver knows of it
    UNDER_WAY = 2


# Optional float32 arrays, in which NaN means unknown, and the shape of one frame's value.
LABEL_SHAPES: dict[str, tuple[int, ...]] = {
    "plan": (33, 15),
    "lane_lines": (4, 33, 2),
    "lane_line_probs": (4,),
    "road_edges": (2, 33, 2),
    "leads": (3, 6, 4),
    "lead_probs": (3,),
    "translation_mps": (3,),
    "rotation_rps": (3,),
    "wide_from_device_rad": (3,),
    "camera_height_m": (),
    "misalignment_rad": (3,),
    "lane_change": (4,),
    "impulse_side": (),
    "impulse_age_s": (),
    "road_prob": (),
    "future_curvature": FUTURE_TIMES_S.shape,
    "future_acceleration": FUTURE_TIMES_S.shape,
    "light": (),
    "stop_line_m": (),
    "turn": (),
}
# The world log, which only teachers and scores may read. Also float32 and optional.
LOG_SHAPES: dict[str, tuple[int, ...]] = {
    "lane_state": (4,),
    "lanes": (4,),
    "lane_curvature": (33,),
    "traffic": (LOGGED_VEHICLES, len(TRAFFIC_TIMES_S), 2),
    "traffic_size_m": (LOGGED_VEHICLES, 2),
}
DEPTH = ("narrow_depth", "wide_depth")
PICTURES = ("narrow", "wide", "surface", *DEPTH)  # nearly all of a drive's bytes
REQUIRED = ("narrow", "wide", "clip", "time_s", "world_from_camera", "calibration_rpy", "speed_mps",
            "left_hand_traffic")  # fmt: skip

_Layout = dict[str, tuple[type[np.generic], tuple[int, ...]]]


def _layout(narrow: Camera, wide: Camera) -> _Layout:
    """The element type and per-frame shape of every array that a drive may hold."""
    for camera in (narrow, wide):
        if not all(isinstance(n, int) and n % 2 == 0 and 0 < n <= MAX_SIDE_PX for n in (camera.width, camera.height)):
            raise InputError(f"frame sides must be even and at most {MAX_SIDE_PX}, not {camera.width}x{camera.height}")
    return {
        "narrow": (np.uint8, (narrow.height * 3 // 2, narrow.width)),
        "wide": (np.uint8, (wide.height * 3 // 2, wide.width)),
        "clip": (np.int32, ()),
        "time_s": (np.float64, ()),
        "world_from_camera": (np.float64, (4, 4)),
        "calibration_rpy": (np.float32, (3,)),
        "speed_mps": (np.float32, ()),
        "left_hand_traffic": (np.bool_, ()),
        "narrow_depth": (np.float16, (narrow.height, narrow.width)),
        "wide_depth": (np.float16, (wide.height, wide.width)),
        "surface": (np.uint8, (2, narrow.height // SURFACE_STRIDE_PX, narrow.width // SURFACE_STRIDE_PX)),
        **{name: (np.float32, shape) for name, shape in (LABEL_SHAPES | LOG_SHAPES).items()},
    }


def _read_checksums(folder: Path, kind: str) -> dict[str, int]:
    """By array. A drive from 0.1.0, or from another program, has none."""
    path = folder / CHECKSUMS_NAME
    if not path.is_file():
        return {}
    try:
        with path.open("rb") as file:
            return {name: int(crc) for name, crc in json.loads(file.read(MAX_MANIFEST_BYTES))[kind].items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _require_checksum(path: Path, found: int, recorded: int) -> None:
    if found != recorded:
        raise InputError(
            f"{path} is damaged: it does not match its checksum. If you edited it, delete {CHECKSUMS_NAME} beside it"
        )


class _MappedArrays(Mapping[str, Array]):
    """Maps an array each time it is asked for: a map holds a file open, and a data set has thousands."""

    def __init__(self, folder: Path, layout: _Layout, frames: int) -> None:
        self._folder, self._layout, self._frames = folder, layout, frames
        self._unchecked = _read_checksums(folder, "sampled_crc32")

    def __getitem__(self, name: str) -> Array:
        dtype, shape = self._layout[name]
        path, shape = self._folder / f"{name}.npy", (self._frames, *shape)
        try:
            array = np.lib.format.open_memmap(path, mode="r")
        except (OSError, ValueError, EOFError, SyntaxError, TokenError) as error:
            raise InputError(f"{path} cannot be read as an array: {error}") from error
        if array.dtype != dtype or array.shape != shape or not array.flags.c_contiguous:
            raise InputError(f"{path} is {array.dtype} {array.shape}; expected {np.dtype(dtype)} {shape} in C order")
        if (crc := self._unchecked.get(name)) is not None:
            _require_checksum(path, sampled_crc32(path), crc)
            self._unchecked.pop(name, None)
        return np.asarray(array)

    def __contains__(self, name: object) -> bool:
        return name in self._layout

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout)

    def __len__(self) -> int:
        return len(self._layout)


@dataclass(frozen=True)
class Drive:
    """An opened drive. Each look-up in `arrays` makes a new read-only memory map: keep the ones used often."""

    path: Path
    cameras: tuple[Camera, Camera]  # narrow, wide
    rate_hz: float
    frames: int
    provenance: dict[str, Any]
    arrays: Mapping[str, Array]

    def __len__(self) -> int:
        return self.frames


def _check_contents(path: Path, rate_hz: float, arrays: Mapping[str, Array]) -> None:
    if not (math.isfinite(rate_hz) and rate_hz > 0):
        raise InputError(f"{path}: rate_hz must be positive, not {rate_hz}")
    if missing := [name for name in REQUIRED if name not in arrays]:
        raise InputError(f"{path}: the drive lacks {', '.join(missing)}")
    for name in ("time_s", "world_from_camera", "calibration_rpy", "speed_mps"):
        if not np.isfinite(arrays[name]).all():
            raise InputError(f"{path}: {name} holds values that are not finite")
    clip_steps = np.diff(arrays["clip"].astype(np.int64))
    if (clip_steps < 0).any():
        raise InputError(f"{path}: clip numbers must never decrease")
    if (np.diff(arrays["time_s"])[clip_steps == 0] <= 0).any():
        raise InputError(f"{path}: time_s must increase inside a clip")


def _conform(path: Path, arrays: Mapping[str, Array], layout: _Layout) -> dict[str, Array]:
    """Check names and shapes, and convert to the stored types where that only rounds."""
    frames = len(arrays.get("clip", ()))
    stored = {}
    for name, given in arrays.items():
        if name not in layout:
            raise InputError(f"{path}: a drive has no array named {name!r}")
        dtype, shape = layout[name]
        if np.shape(given) != (frames, *shape):
            raise InputError(f"{path}: {name} has shape {np.shape(given)}; expected {(frames, *shape)}")
        stored[name] = array = np.ascontiguousarray(given, dtype=dtype)
        if array.dtype.kind != "f" and array.dtype != np.asarray(given).dtype and not np.array_equal(array, given):
            raise InputError(f"{path}: {name} holds values that do not fit {array.dtype}")
    if frames == 0:
        raise InputError(f"{path}: a drive needs at least one frame")
    return stored


def write_drive(
    path: Path | str,
    *,
    cameras: tuple[Camera, Camera],
    rate_hz: float,
    arrays: Mapping[str, Array],
    provenance: Mapping[str, Any],
) -> None:
    """Validate and write a new drive. It appears whole or not at all, and never replaces anything."""
    path = Path(path)
    if path.exists():
        raise InputError(f"{path} already exists")
    stored = _conform(path, arrays, _layout(*cameras))
    _check_contents(path, rate_hz, stored)
    manifest = {
        "format_version": FORMAT_VERSION,
        "rate_hz": rate_hz,
        "frames": len(stored["clip"]),
        "cameras": {"narrow": asdict(cameras[0]), "wide": asdict(cameras[1])},
        "arrays": sorted(stored),
        "provenance": dict(provenance),
    }
    text = json.dumps(manifest, indent=2) + "\n"
    if len(text) > MAX_MANIFEST_BYTES:
        raise InputError(f"{path}: the provenance takes more than {MAX_MANIFEST_BYTES} bytes")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(path.parent, path) as scratch:  # hidden, so find_drives passes it by
            _write_files(scratch / "drive", text, stored)
            (scratch / "drive").rename(path)
    except OSError as error:
        raise InputError(f"cannot write the drive {path}: {error.strerror or error}") from error


def _write_files(folder: Path, manifest: str, arrays: Mapping[str, Array]) -> None:
    folder.mkdir()
    paths = {name: folder / f"{name}.npy" for name in sorted(arrays)}
    for name, path in paths.items():
        write_array(path, arrays[name])
    checksums = {
        "crc32": {name: file_crc32(path) for name, path in paths.items()},
        "sampled_crc32": {name: sampled_crc32(path) for name, path in paths.items()},
    }
    (folder / CHECKSUMS_NAME).write_text(json.dumps(checksums, indent=2) + "\n", encoding="utf-8")
    (folder / MANIFEST_NAME).write_text(manifest, encoding="utf-8")


def open_drive(path: Path | str, *, check_pictures: bool = True) -> Drive:
    """Open a drive, checking its manifest and required arrays. The others are checked as they are mapped."""
    path = Path(path)
    manifest_path = path / MANIFEST_NAME
    if not manifest_path.is_file():
        raise InputError(f"{path} is not a drive: it has no {MANIFEST_NAME}")
    if manifest_path.stat().st_size > MAX_MANIFEST_BYTES:
        raise InputError(f"{manifest_path} is larger than {MAX_MANIFEST_BYTES} bytes")
    try:
        manifest = json.loads(manifest_path.read_bytes())
        if (version := manifest["format_version"]) != FORMAT_VERSION:
            raise InputError(f"it has format version {version!r}, and this release reads version {FORMAT_VERSION}")
        cameras = Camera(**manifest["cameras"]["narrow"]), Camera(**manifest["cameras"]["wide"])
        rate_hz, frames = float(manifest["rate_hz"]), int(manifest["frames"])
        # Arrays that a later release adds are ignored, so adding one needs no new version.
        layout = {name: entry for name, entry in _layout(*cameras).items() if name in manifest["arrays"]}
        provenance = dict(manifest.get("provenance", {}))
    except KeyError as error:
        raise InputError(f"{manifest_path} lacks the field {error}") from error
    except (InputError, OSError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"cannot read {manifest_path}: {error}") from error
    arrays = _MappedArrays(path, layout, frames)
    checked = {name: arrays[name] for name in REQUIRED if name in arrays} if check_pictures else arrays
    _check_contents(path, rate_hz, checked)
    return Drive(path, cameras, rate_hz, frames, provenance, arrays)


def verify_drive(drive: Drive) -> None:
    """Read every byte that has a checksum. Mapping an array checks only a sample."""
    for name, crc in _read_checksums(drive.path, "crc32").items():
        if name in drive.arrays:
            path = drive.path / f"{name}.npy"
            _require_checksum(path, file_crc32(path), crc)


def label_shares(drive: Drive) -> dict[str, float]:
    """For each label, the share of frames that have any of it."""
    arrays = (drive.arrays.get(name) for name in LABEL_SHAPES)
    return {
        name: 0.0 if values is None else float(np.isfinite(values).reshape(len(drive), -1).any(axis=1).mean())
        for name, values in zip(LABEL_SHAPES, arrays, strict=True)
    }


def find_drives(root: Path | str) -> list[Path]:
    """Every drive at or under `root`, in name order. Links are followed once; hidden folders are skipped."""
    if not Path(root).is_dir():
        raise InputError(f"{root} is not a folder")
    found, seen = [], set()
    for folder, children, files in os.walk(root, followlinks=True):
        real = os.path.realpath(folder)
        children[:] = [] if real in seen or MANIFEST_NAME in files else sorted(c for c in children if c[0] != ".")
        if MANIFEST_NAME in files and real not in seen:
            found.append(Path(folder))
        seen.add(real)
    return found
