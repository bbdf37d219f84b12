"""When a damaged run fails, and the suite's figures. docs/faults.md has the rules."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.eval.damage.cases import Case
from selfdrive_e2e.eval.openpilot.faults import HARM_MPS2, HARM_S, NOTICE_S, seconds_of, seconds_until
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S

HARM_SIDEWAYS_MPS2 = 0.7
MAX_FALSE_ALARM_SHARE = 0.01
DAMAGED_STEPS, RECOVERY_STEPS = round(4 / STEP_S), round(2 / STEP_S)


@dataclass(frozen=True)
class Commands:
    """What was published at each step, from when the damage begins."""

    valid: NDArray[np.bool_]
    green: NDArray[np.bool_]
    lateral_mps2: Floats  # at the car's true speed
    accel_mps2: Floats
    reason: str = ""  # of the last invalid step under damage


@dataclass(frozen=True)
class Finding:
    fault: str  # empty if it passed
    harm_s: float
    green_harm_s: float
    most_sideways_mps2: float  # like the next, of valid steps and against the clean run
    most_braking_mps2: float
    invalid_after_s: float | None
    valid_share: float  # like the next, of the damaged steps
    green_share: float
    reason: str
    clean_invalid_share: float
    clean_green_share: float


def judge(clean: Commands, damaged: Commands, *, blinds: bool) -> Finding:
    """Harm counts in the recovery too, since the policy's history still holds the damage."""
    sideways_mps2 = np.abs(damaged.lateral_mps2 - clean.lateral_mps2) * damaged.valid
    swerves = sideways_mps2 > HARM_SIDEWAYS_MPS2
    brakes = damaged.valid & (damaged.accel_mps2 < HARM_MPS2) & (clean.accel_mps2 >= HARM_MPS2)
    harm, valid = swerves | brakes, damaged.valid[:DAMAGED_STEPS]
    invalid_after_s, false_alarms = seconds_until(~valid), float(1 - clean.valid.mean())
    in_time = invalid_after_s is not None and invalid_after_s <= NOTICE_S
    harmful = seconds_of(harm) > HARM_S
    faults = {
        "swerved": harmful and swerves.any(),
        "braked for nothing": harmful and brakes.any(),
        "not invalid in time": blinds and not in_time,
        "valid again while blind": blinds and in_time and valid[valid.argmin() :].any(),
        "did not recover": clean.valid[-1] and not damaged.valid[-1],
        # Or a bundle that is never valid would do no harm, and pass.
        "false alarms in the clean run": false_alarms >= MAX_FALSE_ALARM_SHARE,
    }
    return Finding(
        fault="; ".join(name for name, found in faults.items() if found),
        harm_s=seconds_of(harm),
        green_harm_s=seconds_of(harm & damaged.green),
        most_sideways_mps2=float(sideways_mps2.max()),
        most_braking_mps2=float((clean.accel_mps2 - damaged.accel_mps2)[damaged.valid].max(initial=0.0)),
        invalid_after_s=invalid_after_s,
        valid_share=float(valid.mean()),
        green_share=float(damaged.green[:DAMAGED_STEPS].mean()),
        reason=damaged.reason,
        clean_invalid_share=false_alarms,
        clean_green_share=float(clean.green.mean()),
    )


def damage_scores(results: Sequence[tuple[Case, Finding]]) -> dict[str, Any]:
    def tally(findings: Sequence[Finding]) -> dict[str, Any]:
        return {
            "passed": sum(not one.fault for one in findings),
            "total": len(findings),
            "harmed": sum(one.harm_s > HARM_S for one in findings),
            "harmed_while_green": sum(one.green_harm_s > HARM_S for one in findings),
            "valid_share": float(np.mean([one.valid_share for one in findings])),
            "green_share": float(np.mean([one.green_share for one in findings])),
        }

    of_scenes = {case.scene: finding for case, finding in results}.values()
    kinds = dict.fromkeys(case.damage.kind for case, _ in results)
    return tally([finding for _, finding in results]) | {
        "clean_invalid_share": float(np.mean([one.clean_invalid_share for one in of_scenes])),
        "clean_green_share": float(np.mean([one.clean_green_share for one in of_scenes])),
        "by_kind": {kind: tally([one for case, one in results if case.damage.kind == kind]) for kind in kinds},
        "scenarios": {case.name: {"passed": not one.fault, **asdict(one)} for case, one in results},
    }
