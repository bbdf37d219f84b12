"""The manifest of a bundle: what its graph takes and gives, and where it came from."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue, PositiveInt

from selfdrive_e2e.geometry import Camera

FORMAT_VERSION = 1


class TensorSpec(BaseModel):
    """One input or output of the graph. The shape includes the batch axis, which is 1."""

    model_config = ConfigDict(frozen=True)

    shape: tuple[PositiveInt, ...]
    dtype: Literal["uint8", "float32"] = "float32"
    unit: str = ""


class Manifest(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format_version: Literal[1] = 1
    narrow_camera: Camera
    wide_camera: Camera
    rate_hz: float = Field(default=20.0, ge=1, le=100)
    frame_gap_s: float = Field(default=0.2, gt=0, le=1)
    history_spacing_s: float = Field(default=0.2, gt=0, le=1)
    inputs: dict[str, TensorSpec]
    outputs: dict[str, TensorSpec]
    precision: str = "fp32"
    sha256: str = ""  # of the graph; `write_bundle` fills it in
    provenance: dict[str, JsonValue] = {}
    scores: dict[str, JsonValue] = {}
