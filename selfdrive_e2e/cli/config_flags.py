"""A stage's flags, derived from its configuration, and the way back."""

import argparse
import tomllib
import typing
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal

from pydantic.fields import FieldInfo

from selfdrive_e2e.trainer.engine.config import Role, StageConfig, flag, validated
from selfdrive_e2e.trainer.engine.run import RESUME_NAME

_GROUPS = {
    "data": (Role.DATA,),
    "checkpoints": (Role.START, Role.TEACHER),
    "settings, which a resumed run keeps": (Role.SETTING,),
    "where it runs": (Role.MACHINE,),
}
_METAVARS = {int: "N", float: "X", str: "NAME"}


def add_flags(parser: argparse.ArgumentParser, kind: type[StageConfig]) -> None:
    """A flag that is not given leaves nothing in the namespace, so a resumed run can tell it from a default."""
    for title, roles in _GROUPS.items():
        add = parser.add_argument_group(title).add_argument
        for name in kind.fields_with(*roles):
            info, path_metavar = kind.model_fields[name], "FILE" if Role.START in roles else "DIR"
            shorthands = {word: one for word, one in kind.SHORTHANDS.items() if one.setting == name}
            options = _options(info.annotation, path_metavar)
            options["default"] = argparse.SUPPRESS
            add(flag(name), required=info.is_required() and not shorthands, help=_help(kind, name, info), **options)
            for word, shorthand in shorthands.items():
                add(flag(word), help=shorthand.help, **options)


def config_from(args: argparse.Namespace, kind: type[StageConfig]) -> StageConfig:
    given = {name: value for name, value in vars(args).items() if name in kind.model_fields}
    for name, value in given.items():
        if typing.get_origin(kind.model_fields[name].annotation) is dict:
            given[name] = dict(value)
    for word, shorthand in kind.SHORTHANDS.items():
        if word in args:
            implied = {} if (args.out / RESUME_NAME).exists() else shorthand.implies
            given = {shorthand.setting: getattr(args, word), **implied, **given}
    return validated(kind, given)


def _options(annotation: Any, path_metavar: str) -> dict[str, Any]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (UnionType, typing.Union):
        (inner,) = (one for one in arguments if one is not NoneType)
        return _options(inner, path_metavar)
    if origin is Literal:
        return {"choices": arguments}
    if origin is dict:
        return {"nargs": "+", "action": "extend", "type": _pair, "metavar": "NAME=X"}
    if origin is tuple:
        plain = arguments[0] is Path or typing.get_origin(arguments[0]) is Literal
        each = _options(arguments[0], path_metavar) if plain else {"type": _table, "metavar": "TABLE"}
        return each | {"nargs": "+", "action": "extend"}
    if annotation is bool:
        return {"action": argparse.BooleanOptionalAction}
    return {"type": annotation, "metavar": _METAVARS.get(annotation, path_metavar)}


def _help(kind: type[StageConfig], name: str, info: FieldInfo) -> str:
    default = None if info.is_required() or info.default_factory else info.default
    if name == "loss_weights":
        default = " ".join(f"{term}={weight:g}" for term, weight in kind.LOSS_WEIGHTS.items())
    if default is None or default is False or default == ():
        return str(info.description)
    return f"{info.description} (default: {f'{default:g}' if isinstance(default, float) else default})"


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=X, not {text!r}")
    return name, value


def _table(text: str) -> Any:
    try:
        return tomllib.loads(f"table = {text}")["table"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise argparse.ArgumentTypeError(f"expected a TOML table such as '{{seed=1}}', not {text[:80]!r}") from None
