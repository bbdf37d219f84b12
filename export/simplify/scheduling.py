"""Put the steps in an order in which many small ones of a kind can run as one."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.simplify.folding import Folding, Step
from selfdrive_e2e.export.simplify.forms import broadcast
from selfdrive_e2e.export.simplify.operators import MAX_SMALL


def batches(graph: Rewrite, folding: Folding) -> Iterator[list[Step]]:
    """In running order. The steps of a batch do the same operation, and none needs another."""
    steps = _needed(folding)
    ancestors = _ancestors(steps, folding.id_count)
    kinds: dict[Hashable, list[Step]] = defaultdict(list)
    for step in steps:
        if step.joinable:
            settings = [graph.weight(each).item() for each in step.operands if isinstance(each, str)]
            kinds[step.operator, len(step.operands), repr(step.attributes), *settings].append(step)
    heights = dict.fromkeys(steps, 0)  # the most joinable steps that must follow, one after another
    for step in reversed(steps):
        for ancestor in ancestors[step]:
            heights[ancestor] = max(heights[ancestor], heights[step] + step.joinable)
    done: set[Step] = set()

    def urgency(ready: list[Step], kind: list[Step]) -> tuple[bool, int]:
        """It is no use waiting if every other step of the kind needs one of these."""
        waiting = (step for step in kind if step not in done and step not in ready)
        return all(ancestors[step].intersection(ready) for step in waiting), max(heights[step] for step in ready)

    while True:
        for step in steps:
            if not step.joinable and step not in done and ancestors[step] <= done:
                done.add(step)
                yield [step]
        options = [
            ([each for each in kind if each not in done and ancestors[each] <= done], kind) for kind in kinds.values()
        ]
        if len(done) == len(steps):
            return
        batch, _ = max((option for option in options if option[0]), key=lambda option: urgency(*option))
        done.update(batch)
        yield batch


def _needed(folding: Folding) -> list[Step]:
    """Without the steps, and the elements of small ones, that no output needs."""
    needed, steps = np.zeros(folding.id_count, bool), []
    for form in folding.outputs.values():
        needed[form.ids] = True
    for step in reversed(folding.steps):
        if not any(needed[ids].any() for ids in step.results):
            continue
        ids = step.results[0]
        if step.elementwise and ids.size <= MAX_SMALL and not needed[ids].all():
            index = np.flatnonzero(needed[ids])
            operands = [
                each if isinstance(each, str) else broadcast(each, ids.shape).take(index) for each in step.operands
            ]
            step = replace(step, operands=operands, results=[ids.ravel()[index]])
        for operand in step.operands:
            if not isinstance(operand, str):
                needed[operand.ids] = True
        steps.append(step)
    return steps[::-1]


def _ancestors(steps: list[Step], id_count: int) -> dict[Step, set[Step]]:
    writers = np.zeros(id_count, np.int32)  # counted from 1, with 0 for the graph's inputs
    ancestors: dict[Step, set[Step]] = {}
    for number, step in enumerate(steps, 1):
        forms = (operand for operand in step.operands if not isinstance(operand, str))
        parents = {steps[each] for form in forms for each in np.flatnonzero(np.bincount(writers[form.ids.ravel()])[1:])}
        ancestors[step] = parents.union(*(ancestors[parent] for parent in parents))
        for ids in step.results:
            writers[ids] = number
    return ancestors
