"""What `modeld` does around the model. It changes between releases, so it is read from the source beside the files."""

import ast
from dataclasses import dataclass
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.sources import optional_text, parse_source, read_source
from selfdrive_e2e.manifest import MAX_SMOOTHING_S, Modeld

_NEWEST = Modeld(sampling="nearest", pipeline_delay_s=0.075, acceleration_smoothing_s=0.3)
_PIPELINE_DELAY_BEFORE_0_11_1_S = 0.05


@dataclass(frozen=True)
class Rules:
    """The defaults are those of 0.11.1."""

    from_source: bool = False
    modeld: Modeld = _NEWEST
    steering_smoothing_s: float = 0.0
    min_horizon_s: float = 0.3  # for an earlier action, the plan is read here and scaled back
    stops_by_plan_ahead: bool = False  # up to 0.11.0: when the plan stands still at the action's time, and 1 s later


def read_rules(model_file: Path) -> Rules:
    folder = model_file.absolute().parent.parent
    if not (source := folder / "modeld.py").is_file():
        return Rules()
    constants, text = _constants(source), optional_text(source)
    for name, most_s in (("LAT_SMOOTH_SECONDS", MAX_SMOOTHING_S), ("LONG_SMOOTH_SECONDS", 1.0)):
        if not 0 <= constants.get(name, -1) <= most_s:
            raise InputError(
                f"{source} does not set {name} to a number from 0 to {most_s:g}, as openpilot 0.10.1 and later do. "
                "To convert by 0.11.1's rules, copy the model's files to a folder of their own"
            )
    helpers = folder.parent / "controls" / "lib" / "drive_helpers.py"
    modeld = Modeld(
        sampling="bilinear" if (folder / "transforms" / "transform.cl").is_file() else "nearest",
        pipeline_delay_s=_NEWEST.pipeline_delay_s if "action_delay" in text else _PIPELINE_DELAY_BEFORE_0_11_1_S,
        acceleration_smoothing_s=constants["LONG_SMOOTH_SECONDS"],
    )
    min_horizon_s = _constants(helpers).get("MIN_STABLE_DELAY", 0.0)
    if not 0 <= min_horizon_s <= 1:
        raise InputError(f"{helpers} sets MIN_STABLE_DELAY outside 0 to 1")
    return Rules(
        True, modeld, constants["LAT_SMOOTH_SECONDS"], min_horizon_s, "v_target_1sec" in optional_text(helpers)
    )


def _constants(path: Path) -> dict[str, float]:
    found: dict[str, float] = {}
    for statement in parse_source(read_source(path), path).body:
        match statement:
            case ast.Assign(targets=[ast.Name(id=name)], value=ast.Constant(value=int() | float() as value)):
                found[name] = value
    return found
