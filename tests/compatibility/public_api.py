"""The public API by name, as docs/api.md lists it, and a description of it that can be frozen and compared."""

import argparse
import enum
import importlib
import inspect

from selfdrive_e2e.cli import COMMANDS, _parser

PUBLIC = {
    "bundle": "load_bundle write_bundle Bundle Manifest TensorSpec",
    "driver": "Driver",
    "supervisor": "Supervisor",
    "frames": "Frame FramePair",
    "geometry": "Camera Calibration",
    "vehicle": "VehicleState",
    "prediction": "Prediction Confidence LaneChangeState LaneChangeDirection",
    "preprocess": "Warper",
    "backends.factory": "create_backend",
    "grids": "PLAN_TIMES_S LINE_DISTANCES_M LEAD_TIMES_S LEAD_OFFSETS_S LANE_CHANGE_TIMES_S",
    "errors": "InputError",
    "replay": "open_footage Hints draw_overlay VideoWriter",
    "firmware_shims.car_side": "connected_car",
    "trainer.data.drive": "find_drives open_drive write_drive Drive",
    "trainer.checkpoint": "load_policy load_extractor load_planner read_info",
    "trainer.models.policy": "Policy",
    "trainer.presets": "preset",
    "trainer.sim.reprojection": "ReprojectiveSimulator",
    "export.bundling": "export_policy",
}


def parameters(function):
    """Each as `name`, with `*` before it if it is keyword-only and `=` after it if it is optional."""
    return [
        "*" * (one.kind is one.KEYWORD_ONLY) + one.name + "=" * (one.default is not one.empty)
        for one in inspect.signature(function).parameters.values()
        if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
    ]


def _described(name, value):
    if not callable(value):
        yield name, {"values": [round(number, 6) for number in value.tolist()]}
    elif isinstance(value, enum.EnumMeta):
        yield from ((f"{name}.{member.name}", {"values": member.value}) for member in value)
    elif inspect.isclass(value) and issubclass(value, Exception):
        yield name, {}
    else:
        yield name, {"parameters": parameters(value)}
        for key, member in vars(value).items() if inspect.isclass(value) else ():
            if not key.startswith(("_", "model_")):
                is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
                yield f"{name}.{key}", {"parameters": parameters(getattr(value, key))} if is_method else {}


def _flags(name, parser):
    yield name, {"required": sorted(action.dest for action in parser._actions if action.required)}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, child in action.choices.items():
                yield from _flags(f"{name} {word}", child)
        else:
            for flag in set(action.option_strings) - {"-h", "--help"}:
                yield f"{name} {flag}", {"choices": sorted(map(str, action.choices))} if action.choices else {}


def describe():
    found = {}
    for module, names in PUBLIC.items():
        for name in names.split():
            found |= _described(f"{module}.{name}", getattr(importlib.import_module(f"selfdrive_e2e.{module}"), name))
    for command in COMMANDS:
        found |= _flags(f"selfdrive-e2e {command}", _parser(command)._subparsers._group_actions[0].choices[command])
    return dict(sorted(found.items()))


def _takes_the_same_calls(old, new):
    def positional(names):
        return [name.rstrip("=") for name in names if not name.startswith("*")]

    def bare(names):
        return {name.strip("*=") for name in names}

    def required(names):
        return bare(name for name in names if not name.endswith("="))

    in_order = positional(new)[: len(positional(old))] == positional(old)
    return in_order and bare(old) <= bare(new) and required(new) <= required(old)


_KEEPS = {
    "parameters": _takes_the_same_calls,
    "values": lambda old, new: old == new,
    "choices": lambda old, new: set(old) <= set(new or old),
    "required": lambda old, new: set(new) <= set(old),
}


def broken(frozen, now):
    """The names that a program written against `frozen` could no longer use as it did."""
    return [
        name
        for name, facts in frozen.items()
        if name not in now or not all(_KEEPS[kind](old, now[name].get(kind, [])) for kind, old in facts.items())
    ]
