"""Every command line that a release took is still taken."""

import argparse
import json
import re
from pathlib import Path

import pytest

from tests.compatibility.commands import BENCHMARKS, commands_of, parser_of, refused
from tests.compatibility.freeze import RELEASES

FROZEN = [
    pytest.param(name, arguments, id=f"{release.name} {name}")
    for release in sorted(RELEASES.iterdir())
    for name, arguments in json.loads((release / "commands.json").read_text()).items()
]


@pytest.mark.parametrize(("name", "arguments"), FROZEN)
def test_a_released_command_takes_all_that_it_took(name, arguments):
    words = [] if name.startswith("python") else name.split()[1:]
    assert refused(parser_of(name), words, arguments) == []


def test_every_documented_benchmark_will_be_frozen():
    root = Path(__file__).parents[2]
    text = "".join(page.read_text() for page in [root / "README.md", *(root / "docs").glob("*.md")])
    documented = set(re.findall(r"python -m selfdrive_e2e\.benchmarks\.([a-z_]+)", text))
    assert documented and documented <= set(BENCHMARKS.split())


BEFORE = {
    "path": {"nargs": "?"},
    "--data": {"nargs": "+", "action": "extend"},
    "--rate": {"type": float},
    "--size": {"choices": ["small", "paper"]},
    "--fast": {"action": "store_true"},
}


def parser_with(arguments):
    parser = argparse.ArgumentParser()
    for name, options in arguments.items():
        if options is not None:
            parser.add_argument(name, **options)
    return parser


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        ({"--new": {}, "--size": {}, "--rate": {"type": float, "nargs": "+"}}, False),
        ({"--fast": None}, True),
        ({"--fast": None, "--faster": {"action": "store_true"}}, True),
        ({"--fast": {}}, True),
        ({"path": {}}, True),
        ({"--new": {"required": True}}, True),
        ({"--data": {"action": "append"}}, True),
        ({"--data": {"nargs": "+"}}, True),
        ({"--rate": {"type": int}}, True),
        ({"--size": {"choices": ["small"]}}, True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(change, breaks):
    ((_, frozen),) = commands_of("", parser_with(BEFORE))
    assert bool(refused(parser_with(BEFORE | change), [], frozen)) == breaks
