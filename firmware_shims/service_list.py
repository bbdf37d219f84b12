"""A checkout's `services.py`: which services it has, and the size of each one's ring."""

import ast
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from selfdrive_e2e.firmware_shims.sources import parse_source, read_source

MAX_RING_BYTES = 2**31  # msgq keeps a position in 32 bits

_SIZE_COLUMN = 3
_OPERATORS = {ast.Mult: operator.mul, ast.Add: operator.add, ast.Pow: operator.pow, ast.LShift: operator.lshift}
_MAX_EXPONENT = 32


@dataclass(frozen=True)
class ServiceList:
    sized: bool  # otherwise every ring has msgq's own size
    ring_sizes: Mapping[str, int | None]  # by the checkout's names; None where no size is given that can be read


def read_service_list(path: Path) -> ServiceList:
    """Each service is `"name": (logged, rate, decimation, QueueSize.X)`, and may stop after the rate."""
    module = parse_source(read_source(path), path)
    constants: dict[str, int | None] = {}
    for name, value in _assignments(module):
        constants[name] = _size(value, constants)
    default = _default_size(module)
    sizes = {
        name: _size(row.elts[_SIZE_COLUMN] if len(row.elts) > _SIZE_COLUMN else default, constants)
        for name, row in sorted(_rows(module), key=lambda item: item[1].lineno)
    }
    return ServiceList(default is not None, sizes)


def _assignments(module: ast.Module) -> Iterator[tuple[str, ast.expr]]:
    """Of the module and of its classes, in order."""
    for node in module.body:
        prefix, body = (f"{node.name}.", node.body) if isinstance(node, ast.ClassDef) else ("", [node])
        for statement in body:
            match statement:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                    yield prefix + name, value


def _default_size(module: ast.Module) -> ast.expr | None:
    for node in ast.walk(module):
        if isinstance(node, ast.arguments):
            for argument, default in zip(reversed(node.args), reversed(node.defaults), strict=False):
                if argument.arg == "queue_size":
                    return default
    return dict(_assignments(module)).get("Service.queue_size")


def _rows(module: ast.Module) -> Iterator[tuple[str, ast.Tuple]]:
    for node in ast.walk(module):
        match node:
            case ast.Dict(keys, values):
                for key, row in zip(keys, values, strict=True):
                    if isinstance(key, ast.Constant) and isinstance(row, ast.Tuple):
                        yield str(key.value), row
            case ast.Assign([ast.Subscript(_, ast.Constant(str(name)))], ast.Tuple() as row):
                yield name, row


def _size(node: ast.expr | None, constants: Mapping[str, int | None], depth: int = 16) -> int | None:
    size = None
    match node:
        case ast.Constant(int(number)):
            size = number
        case ast.Name(name):
            size = constants.get(name)
        case ast.Attribute(ast.Name(owner), name):
            size = constants.get(f"{owner}.{name}")
        case ast.BinOp(left, op, right) if depth and type(op) in _OPERATORS:
            a, b = (_size(side, constants, depth - 1) for side in (left, right))
            if a and b and (b <= _MAX_EXPONENT or isinstance(op, ast.Mult | ast.Add)):
                size = _OPERATORS[type(op)](a, b)
    return size if size and size <= MAX_RING_BYTES else None
