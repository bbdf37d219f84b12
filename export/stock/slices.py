"""Where each output lies in the model's one flat vector.

The metadata says so in a pickle. Loading one runs what it names, so this follows only the opcodes that build a
dictionary of slices.
"""

import base64
import pickletools
from typing import Any

from selfdrive_e2e.errors import InputError

MAX_TEXT_BYTES = 1 << 16

_VALUES = {"INT", "BININT", "BININT1", "BININT2", "LONG1", "NONE", "UNICODE", "BINUNICODE", "SHORT_BINUNICODE"}
_SLICE_NAMES = ("builtins slice", "__builtin__ slice")


def read_slices(text: str) -> dict[str, slice]:
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(f"its output_slices is longer than {MAX_TEXT_BYTES} bytes")
    try:
        found = _follow(base64.b64decode(text))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, MemoryError, OverflowError) as error:
        raise InputError("its output_slices is damaged") from error
    if not isinstance(found, dict) or not all(isinstance(value, slice) for value in found.values()):
        raise InputError("its output_slices is not a dictionary of slices")
    return found


def _follow(pickled: bytes) -> object:
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def take(count: int | None = None) -> list[Any]:
        """That many from the top, or all since the last mark."""
        return [stack.pop() for _ in range(len(stack) - marks.pop() if count is None else count)][::-1]

    for opcode, argument, _ in pickletools.genops(pickled):
        match opcode.name:
            case name if name in _VALUES:
                stack.append(argument)
            case "PROTO" | "FRAME" | "STOP":
                pass
            case "MARK":
                marks.append(len(stack))
            case "MEMOIZE" | "PUT" | "BINPUT" | "LONG_BINPUT":
                memo[len(memo) if argument is None else argument] = stack[-1]
            case "GET" | "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "GLOBAL" | "STACK_GLOBAL":
                if (named := argument or " ".join(take(2))) not in _SLICE_NAMES:
                    raise InputError(f"its output_slices would call {named!r:.80}, and may only hold slices")
                stack.append(slice)
            case "TUPLE" | "TUPLE3":
                bounds = tuple(take(3 if opcode.name == "TUPLE3" else None))
                if not all(bound is None or type(bound) is int for bound in bounds) or bounds[2] not in (None, 1):
                    raise ValueError(bounds)
                stack.append(bounds)
            case "REDUCE":
                maker, bounds = take(2)
                if maker is not slice or not isinstance(bounds, tuple):
                    raise ValueError(maker)
                stack.append(slice(*bounds))
            case "EMPTY_DICT":
                stack.append({})
            case "DICT" | "SETITEM" | "SETITEMS":
                items = take(2 if opcode.name == "SETITEM" else None)
                stack += [{}] * (opcode.name == "DICT")
                stack[-1] |= dict(zip(items[::2], items[1::2], strict=True))
            case name:
                raise InputError(f"its output_slices holds the pickle opcode {name}, and may only hold slices")
    return stack[-1]
