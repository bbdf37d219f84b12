"""Carry out a recipe: only the nodes that are missing or changed, and only if something wanted needs them."""

import itertools
import os
import shutil
import time
from collections.abc import Collection, Mapping
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recipes.graph import SUPERSEDED_NAME, Options
from selfdrive_e2e.recipes.node import Node, State
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.run import claim_folder

_TRUSTED_S = 120.0  # the estimates count as this much experience of the machine's speed


def goals_of(nodes: Mapping[str, Node], until: str | None) -> list[Node]:
    """Without `until`, the nodes that no other uses, and the bundles."""
    if until is not None and until not in nodes:
        raise InputError(f"--until takes one of the recipe's nodes: {', '.join(nodes)}")
    used = {one for node in nodes.values() for one in node.context.used.values()}
    return [nodes[until]] if until else [node for node in nodes.values() if node not in used or node.kind == "export"]


def pending(nodes: Mapping[str, Node], goals: Collection[Node]) -> list[Node]:
    """In the recipe's order. A node that is done stands for all that it was made from, which may be absent."""
    wanted = set(goals)
    while True:
        redone: list[Node] = []
        for node in nodes.values():
            outdated = any(one in redone for one in node.built_on())
            if node in wanted and (outdated or node.state() is not State.DONE):
                redone.append(node)
        more = {one for node in redone for one in node.needs()}
        more |= {one for node in wanted for one in node.built_on() if one.state() is State.DONE}
        if more <= wanted:
            return redone
        wanted |= more


def describe(nodes: Mapping[str, Node], goals: Collection[Node]) -> str:
    work = {node: node.estimate() for node in pending(nodes, goals)}
    rows = [("node", "kind", "state", "time", "disk", "uses")]
    for node in nodes.values():
        state, uses = node.state(), ", ".join(one.name for one in node.context.used.values())
        if estimate := work.get(node):
            size = _size(estimate.kept_bytes + estimate.working_bytes)
            words = State.CHANGED.value if state is State.DONE else state.value
            rows.append((node.name, node.kind, words, _duration(estimate.seconds), size, uses))
        else:
            rows.append((node.name, node.kind, "done" if state is State.DONE else "not needed", "", "", uses))
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines = ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    seconds = sum(estimate.seconds for estimate in work.values())
    total = f"about {_duration(seconds)} on two cores, and up to {_size(_peak_bytes(work))} of disk"
    return "\n".join([*lines, "", total if work else "nothing is left to do"])


def run_recipe(nodes: Mapping[str, Node], goals: Collection[Node], options: Options) -> int:
    """Returns an exit status, which is that of a node that was stopped by a signal."""
    out, start_s, estimated_s, finished = options.out, time.monotonic(), 0.0, list[Node]()
    with ranks.joined(options.device or "auto"), claim_folder(out):
        ranks.wait_for_all()
        if (needed := _peak_bytes(pending(nodes, goals))) > (free := shutil.disk_usage(out).free):
            print(f"warning: the recipe may need {_size(needed)}, and {out} has {_size(free)} free", flush=True)
        while work := [node for node in pending(nodes, goals) if node not in finished]:
            node, state, seconds = work[0], work[0].state(), [one.estimate().seconds for one in work]
            pace = (time.monotonic() - start_s + _TRUSTED_S) / (estimated_s + _TRUSTED_S)
            times = f"about {_duration(pace * seconds[0])}, and {_duration(pace * sum(seconds))} to the end"
            print(f"\n[{len(finished) + 1}/{len(finished) + len(work)}] {node.name}: {times}", flush=True)
            ranks.wait_for_all()  # every rank has seen the folder as it is
            if state is State.CHANGED and node.superseded and not ranks.rank():
                _set_aside(node.superseded, out)
            ranks.wait_for_all()
            if status := node.run():
                return status
            ranks.wait_for_all()
            finished.append(node)
            estimated_s += seconds[0]
        print(f"\n{out} is up to date, after {_duration(time.monotonic() - start_s)}", flush=True)
    return 0


def missed_thresholds(goals: Collection[Node]) -> list[str]:
    """Prints the scores too. Under torchrun, only the first rank answers."""
    return [missed for node in goals for missed in node.missed()] if os.environ.get("RANK", "0") == "0" else []


def _set_aside(folder: Path, out: Path) -> None:
    """Hours of training are never deleted for a changed setting, which may be a slip."""
    (out / SUPERSEDED_NAME).mkdir(exist_ok=True)
    places = (out / SUPERSEDED_NAME / f"{folder.name}-{number}" for number in itertools.count(1))
    moved = folder.rename(next(place for place in places if not place.exists()))
    print(f"{folder} was made with other settings or inputs, and is now {moved}", flush=True)


def _peak_bytes(work: Collection[Node]) -> float:
    estimates = [node.estimate() for node in work]
    return sum(one.kept_bytes for one in estimates) + max((one.working_bytes for one in estimates), default=0)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _size(size_bytes: float) -> str:
    return f"{size_bytes / 1e9:.1f} GB" if size_bytes >= 1e9 else f"{max(size_bytes / 1e6, 1):.0f} MB"
