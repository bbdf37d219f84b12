"""The manifest of a bundle: what its graph takes and gives, and where it came from."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, NonNegativeInt, PositiveInt, model_validator

from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.grids import LANE_CHANGE_TIMES_S, LEAD_OFFSETS_S, LEAD_TIMES_S, LINE_DISTANCES_M, PLAN_TIMES_S

FORMAT_VERSION = 1

# These bound the memory that a manifest can make the runtime allocate.
MAX_ELEMENTS = 1 << 24  # in all inputs and outputs together
MAX_HISTORY_S = 10.0

Shape = tuple[int, ...]
Sampling = Literal["nearest", "bilinear"]

_PLAN = (1, len(PLAN_TIMES_S), 3)
_OUTPUTS_WITH_STD: dict[str, Shape] = {
    "plan_position": _PLAN,
    "lane_lines": (1, 4, len(LINE_DISTANCES_M), 2),
    "road_edges": (1, 2, len(LINE_DISTANCES_M), 2),
    "leads": (1, len(LEAD_OFFSETS_S), len(LEAD_TIMES_S), 4),
    "translation_mps": (1, 3),
    "rotation_rps": (1, 3),
    "wide_from_device_rad": (1, 3),
    "camera_height_m": (1, 1),
}
_REQUIRED_OUTPUTS: dict[str, Shape] = {
    **_OUTPUTS_WITH_STD,
    **{f"{name}_std": shape for name, shape in _OUTPUTS_WITH_STD.items()},
    "plan_velocity": _PLAN,
    "plan_acceleration": _PLAN,
    "plan_orientation": _PLAN,
    "plan_orientation_rate": _PLAN,
    "lane_line_probs": (1, 4),
    "lead_probs": (1, len(LEAD_OFFSETS_S)),
    "lane_change_probs": (1, len(LANE_CHANGE_TIMES_S), 3),
    "curvature": (1, 1),
    "acceleration": (1, 1),
}
_TRAINED_OUTPUTS: dict[str, Shape] = dict.fromkeys(("road_prob", "curvature_std", "acceleration_std"), (1, 1))
# openpilot's own model has these in their place.
STOCK_OUTPUTS: dict[str, Shape] = {
    "should_stop": (1, 1),
    "desire_state": (1, 8),
    "desire_prediction": (1, 4, 8),
    "engaged_prob": (1, 1),
    "disengage_probs": (1, 5, 6),
    "gas_press_probs": (1, 6),
    "road_translation_m": (1, 3),
    "road_translation_m_std": (1, 3),
}
_OPTIONAL_OUTPUTS: tuple[dict[str, Shape], ...] = (  # each group is whole or absent
    {"visibility": (1, 2)},
    {"light_probs": (1, 4)},
    {"stop_line_m": (1, 1), "stop_line_m_std": (1, 1)},
)

MAX_SMOOTHING_S = 0.3

# A bundle stops being simulation-only with this much real driving, and a closed-loop pass in this setting.
MIN_REAL_DRIVING_S = 3600.0
HELD_OUT_REAL_DRIVES = "held-out real drives"


class TensorSpec(BaseModel):
    """One input or output of the graph. The shape includes the batch axis, which is 1."""

    model_config = ConfigDict(frozen=True)

    shape: Annotated[tuple[PositiveInt, ...], Field(min_length=2, max_length=8)]
    dtype: Literal["uint8", "float32"] = "float32"
    unit: str = ""


class Tally(BaseModel):
    """How many scenarios of a suite passed. A single check is a suite of one."""

    model_config = ConfigDict(frozen=True)

    passed: NonNegativeInt
    total: PositiveInt

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        if self.passed > self.total:
            raise ValueError("more passed than were run")
        return self


class Validation(BaseModel):
    """What `eval` found of this very graph in one setting."""

    model_config = ConfigDict(frozen=True)

    on: str  # a simulator's name, or "real footage"
    closed_loop: bool
    settings: dict[str, str | int | bool] = {}  # such as the seed
    results: dict[str, Tally]

    @property
    def passed(self) -> bool:
        return bool(self.results) and all(tally.passed == tally.total for tally in self.results.values())

    def __str__(self) -> str:
        settings = [f"{name} {value}" for name, value in self.settings.items()]
        how = ", ".join(["closed loop" if self.closed_loop else "open loop", *settings])
        tallies = ", ".join(f"{name} {tally.passed}/{tally.total}" for name, tally in self.results.items())
        return f"{self.on} ({how}): {tallies}"


class Modeld(BaseModel):
    """What openpilot's `modeld` does around its own model, and so the runtime does around a converted one."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    sampling: Sampling
    pipeline_delay_s: float = Field(gt=0, le=0.5)
    acceleration_smoothing_s: float = Field(ge=0, le=1)


class LogCheck(BaseModel):
    """What `replay --check-log` last found of a converted bundle. The route's name may be private, and stays out."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    passed: bool = Field(strict=True)
    driving_s: float = Field(ge=0)
    differences: dict[str, float] = {}


class Manifest(BaseModel):
    """Frame sizes, feature width and history lengths are the bundle's choice; the grids are openpilot's."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format_version: Literal[1] = 1
    narrow_camera: Camera
    wide_camera: Camera
    rate_hz: float = Field(default=20.0, ge=1, le=100)
    frame_gap_s: float = Field(default=0.2, gt=0, le=0.5)
    history_spacing_s: float = Field(default=0.2, gt=0, le=1)
    steering_smoothing_s: float = Field(default=0.0, ge=0, le=MAX_SMOOTHING_S)
    steering_filter_order: int = Field(default=1, ge=1, le=2)
    inputs: dict[str, TensorSpec]
    outputs: dict[str, TensorSpec]
    recurrent_state: dict[str, str] = {}  # input -> the output that it takes from `history_spacing_s` before
    precision: str = "fp32"
    sha256: str = ""  # of the graph; `write_bundle` fills it in
    provenance: dict[str, JsonValue] = {}
    scores: dict[str, JsonValue] = {}
    validation: tuple[Validation, ...] = ()
    # Distinct real driving that supervised the action. Release 0.1.0 did not count it, so its bundles have None.
    real_driving_s: float | None = Field(default=None, ge=0, strict=True)
    modeld: Modeld | None = None  # only in a bundle that was converted from openpilot's own model
    log_check: LogCheck | None = None

    @property
    def trained_on(self) -> str:
        """One line for people to read. Decisions go by `simulation_only`."""
        sources = self.provenance.get("trained_on")
        return sources if isinstance(sources, str) and sources else "unknown"

    @property
    def validated_on(self) -> str:
        """One line for people to read."""
        return "; ".join(map(str, self.validation)) or "nothing"

    @property
    def checks_itself(self) -> bool:
        """Whether the runtime heeds what the model says of its own sight, motion and braking."""
        return "visibility" in self.outputs

    @property
    def reference_source(self) -> str:
        """What computed the outputs of its reference."""
        return "ONNX Runtime" if self.modeld else "PyTorch"

    @property
    def simulation_only(self) -> bool:
        """Whether the bundle may control a car only with `--allow-simulation-only`."""
        return bool(self._missing_for_control())

    @property
    def control_status(self) -> str:
        """One line for people to read: whether it may control a car, and if not, what it lacks."""
        if missing := self._missing_for_control():
            return f"simulation-only: it lacks {' and '.join(missing)}"
        if self.modeld and self.log_check:
            return f"may control a car: it matched {_duration(self.log_check.driving_s)} of its own model's log"
        if self.real_driving_s is None:
            return (
                "may control a car only by release 0.1.0's rule, which a few seconds of unlabelled video met: "
                f"it records neither how much real driving it learned from nor a pass on {HELD_OUT_REAL_DRIVES}"
            )
        return f"may control a car: {_duration(self.real_driving_s)} of real driving, and passed {HELD_OUT_REAL_DRIVES}"

    @property
    def control_warning(self) -> str | None:
        """What to tell whoever gives it control. None only for a bundle that has met today's rule."""
        if self.simulation_only:
            return f"this bundle is {self.control_status}. Do not let it steer on a public road"
        return f"this bundle {self.control_status}" if self.real_driving_s is None and not self.modeld else None

    @property
    def identity(self) -> dict[str, JsonValue]:
        """What a score belongs to. The steering filter is outside the graph, yet changes how it drives."""
        steering = self.model_dump(include={"steering_smoothing_s", "steering_filter_order"})
        return {"sha256": self.sha256.lower(), **steering, **(self.modeld.model_dump() if self.modeld else {})}

    def _missing_for_control(self) -> list[str]:
        if self.modeld:
            passed = self.log_check and self.log_check.passed
            return [] if passed else ["a pass of `replay ROUTE --check-log`, on a route that the same model logged"]
        if self.real_driving_s is None and self.provenance.get("trained_on_real") is True:
            return []  # a bundle from 0.1.0 keeps its status
        missing = []
        if (driving_s := self.real_driving_s or 0.0) < MIN_REAL_DRIVING_S:
            missing.append(f"an hour of real driving that supervised its action (it records {_duration(driving_s)})")
        runs = [run for run in self.validation if run.on == HELD_OUT_REAL_DRIVES and run.closed_loop]
        if not runs or not all(run.passed for run in runs):
            missing.append(f"a closed-loop pass on {HELD_OUT_REAL_DRIVES} (this release cannot score one)")
        return missing

    @model_validator(mode="after")
    def _check_interface(self) -> Self:
        history_rows = _length(self.inputs, "feature_history")
        feature_width = _length(self.outputs, "features")
        images = {
            f"{name}{suffix}": _packed_shape(name, camera)
            for name, camera in (("narrow", self.narrow_camera), ("wide", self.wide_camera))
            for suffix in ("", "_past")
        }
        numbers: dict[str, Shape] = {
            "feature_history": (1, history_rows, feature_width),
            "lane_change_impulses": (1, _length(self.inputs, "lane_change_impulses"), 2),
            "speed_mps": (1, 1),
            "left_hand_traffic": (1, 1),
            "action_delay_s": (1, 2),
        }
        for name, source in self.recurrent_state.items():
            if name in images or name in numbers or source not in self.outputs:
                raise ValueError(f"the recurrent state {name!r} needs an input of its own and an output {source!r}")
            numbers[name] = self.outputs[source].shape
        if unknown := self.inputs.keys() - images.keys() - numbers.keys():
            raise ValueError(f"the runtime cannot supply the input {min(unknown)!r}")
        _require(self.inputs, images, "uint8")
        _require(self.inputs, numbers, "float32")
        any_output = {name: (1, *spec.shape[1:]) for name, spec in self.outputs.items()}
        _require(self.outputs, any_output | _REQUIRED_OUTPUTS | {"features": (1, feature_width)}, "float32")
        _require(self.outputs, STOCK_OUTPUTS if self.modeld else _TRAINED_OUTPUTS, "float32")
        if self.modeld and self.checks_itself:
            raise ValueError("a converted model has no 'visibility'")
        if not self.modeld and "disengage_probs" in self.outputs:
            raise ValueError("only a converted model has 'disengage_probs'")
        for group in _OPTIONAL_OUTPUTS:
            if group.keys() & self.outputs.keys():
                _require(self.outputs, group, "float32")

        if sum(math.prod(spec.shape) for spec in (*self.inputs.values(), *self.outputs.values())) > MAX_ELEMENTS:
            raise ValueError(f"inputs and outputs hold more than {MAX_ELEMENTS} elements")
        if min(self.frame_gap_s, self.history_spacing_s) * self.rate_hz < 1:
            raise ValueError("frame_gap_s and history_spacing_s must each be at least one step")
        if history_rows * self.history_spacing_s > MAX_HISTORY_S:
            raise ValueError(f"the feature history is longer than {MAX_HISTORY_S:g} s")
        return self


def _duration(seconds: float) -> str:
    """Rounded down, so that just under an hour never reads as 60 min."""
    if seconds < 120:
        return f"{math.floor(seconds)} s" if seconds else "none"
    return f"{math.floor(seconds / 60)} min"


def _packed_shape(name: str, camera: Camera) -> Shape:
    if camera.width % 2 or camera.height % 2:
        raise ValueError(f"the {name} camera's size must be even, not {camera.width}x{camera.height}")
    return (1, 6, camera.height // 2, camera.width // 2)


def _length(specs: Mapping[str, TensorSpec], name: str) -> int:
    if name not in specs:
        raise ValueError(f"{name!r} is missing")
    return specs[name].shape[1]


def _require(specs: Mapping[str, TensorSpec], shapes: Mapping[str, Shape], dtype: str) -> None:
    for name, shape in shapes.items():
        if (spec := specs.get(name)) is None:
            raise ValueError(f"{name!r} is missing")
        if (spec.dtype, spec.shape) != (dtype, shape):
            raise ValueError(f"{name!r} must be {dtype} {shape}, not {spec.dtype} {spec.shape}")
