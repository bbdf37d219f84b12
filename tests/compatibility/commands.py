"""Every command and its arguments, read from the parsers themselves, and the command lines that they allow."""

import argparse
import runpy
import sys
import warnings
from unittest.mock import patch

from selfdrive_e2e.cli import COMMANDS, _parser

BENCHMARKS = """bellman cameras distil driver_monitoring faults filmed_route imported_depth labels localiser
real_frames replay_speed reprojection results shortcut soak streaming"""
_EXAMPLES = ("word", "1.5", "1")


class _Built(BaseException):
    """Stops a program when it first turns to its parser."""


def parser_of(program):
    """The parser that `selfdrive-e2e COMMAND` or `python -m MODULE` builds, however it goes about it."""

    def stop(parser, *_):
        raise _Built(parser)

    module, words = (program.split()[2], []) if program.startswith("python") else ("selfdrive_e2e", program.split()[1:])
    with (
        patch.object(argparse.ArgumentParser, "parse_known_args", stop),
        patch.object(sys, "argv", [module, *words]),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),  # another test may have imported it
    ):
        try:
            runpy.run_module(module, run_name="__main__")
        except _Built as built:
            return built.args[0]
    raise AssertionError(f"{program} parsed no arguments")


def _example(action):
    """Its default, or else the least particular value that it takes."""
    if isinstance(action.default, str | int | float):
        return str(action.default)
    for value in _EXAMPLES:
        try:
            (action.type or str)(value)
        except (ValueError, argparse.ArgumentTypeError):
            continue
        return value
    raise AssertionError(f"add a value that {action.dest} takes to _EXAMPLES")


def _facts(action):
    facts = {"nargs": 1 if action.nargs is None else action.nargs, "required": action.required}
    facts |= {"repeats": True} if isinstance(action, argparse._AppendAction) else {}
    if action.choices:
        return facts | {"choices": sorted(map(str, action.choices))}
    return facts | ({"example": _example(action)} if action.nargs != 0 else {})


def commands_of(name, parser):
    arguments = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, child in action.choices.items():
                yield from commands_of(f"{name} {word}", child)
            if action.required:
                return
        elif not isinstance(action, argparse._HelpAction):
            arguments |= dict.fromkeys(action.option_strings or [action.dest], _facts(action))
    for group in filter(lambda group: group.required, parser._mutually_exclusive_groups):
        names = [(action.option_strings or [action.dest])[0] for action in group._group_actions]
        arguments |= {one: arguments[one] | {"one_of": names} for one in names}
    yield name, arguments


def describe_commands():
    """Each command's arguments. A name without dashes is a positional one, and they stand in their order."""
    found = {}
    for command in COMMANDS:
        name = f"selfdrive-e2e {command}"
        found |= commands_of(name, _parser(command)._subparsers._group_actions[0].choices[command])
    for module in BENCHMARKS.split():
        name = f"python -m selfdrive_e2e.benchmarks.{module}"
        found |= commands_of(name, parser_of(name))
    return found


def _uses(name, facts):
    counts = {"?": [1, 0], "*": [1, 0, 3], "+": [1, 3]}.get(facts["nargs"], [facts["nargs"]])
    values = facts.get("choices") or [facts.get("example")]
    return [[name] * name.startswith("-") + [value] * count for value in values for count in counts]


def command_lines(arguments):
    """The required arguments alone, and then with each argument at each of its choices and lengths.

    Before each line stand the words that add to it when they are given again, if there are any.
    """
    least = {
        name: _uses(name, facts)[0] if facts["required"] or name in facts.get("one_of", [])[:1] else []
        for name, facts in arguments.items()
    }
    order = sorted(arguments, key=lambda name: name.startswith("-"))  # a list flag would swallow a positional
    yield None, [word for name in order for word in least[name]]
    for name, facts in arguments.items():
        for use in _uses(name, facts):
            chosen = least | {rival: [] for rival in facts.get("one_of", [])} | {name: use}
            yield use if facts.get("repeats") else None, [word for one in order for word in chosen[one]]


def refused(parser, words, arguments):
    """Those of a frozen command's lines that `parser` does not take, or takes only as an abbreviation."""
    inner = parser
    for word in words:
        inner = inner._subparsers._group_actions[0].choices.get(word) if inner._subparsers else None
        if inner is None:
            return [" ".join(words)]
    lines = [name for name in arguments if name.startswith("-") and name not in inner._option_string_actions]
    for again, line in command_lines(arguments):
        try:
            parsed = parser.parse_args([*words, *line])
            if again and parser.parse_args([*words, *line, *again]) == parsed:
                lines.append(" ".join([*words, *line, *again]))
        except SystemExit:
            lines.append(" ".join([*words, *line]))
    return lines
