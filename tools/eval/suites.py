"""The closed-loop suites by name, and ways to pick from them."""

from collections.abc import Sequence
from typing import TypeVar

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval import junctions, longitudinal, people, scenarios, stress
from selfdrive_e2e.eval.scenarios import Scenario

ALL_SUITES = scenarios.SUITES | {
    "stress": stress.STRESS,
    "longitudinal": longitudinal.LONGITUDINAL,
    "leads": longitudinal.LEADS,
    "junctions": junctions.JUNCTIONS,
    "people": people.PEOPLE,
}

T = TypeVar("T")


def spread(suite: Sequence[T], limit: int | None) -> list[T]:
    """One scenario from each of `limit` equal parts of the suite."""
    count = min(limit or len(suite), len(suite))
    starts = [part * len(suite) // count for part in range(count + 1)]
    # Not always the first of its part: the fixed suites alternate between two speeds.
    return [suite[starts[part] + part % (starts[part + 1] - starts[part])] for part in range(count)]


def find_scenario(wanted: str, suites: Sequence[str]) -> tuple[str, Scenario]:
    """By its number in a suite, from 1, or by whole comma-separated parts of its name. Also returns the suite."""
    parts = {part.strip() for part in wanted.casefold().split(",")}
    found = [
        (suite, scenario)
        for suite in suites
        for number, scenario in enumerate(ALL_SUITES[suite], 1)
        if parts == {str(number)} or parts <= set(scenario.name.split(", "))
    ]
    if not found:
        raise InputError(f"no scenario of {' or '.join(suites)} has the name or number {wanted!r}")
    if len(found) > 1:
        examples = "; ".join(scenario.name for _, scenario in found[:2])
        raise InputError(f"{wanted!r} fits {len(found)} scenarios ({examples} ...): give more of the name, or --suite")
    return found[0]
