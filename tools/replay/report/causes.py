"""Why the policy brakes, in words. A network gives no reasons: these are what it reports seeing at that step."""

from collections.abc import Iterator

import numpy as np

from selfdrive_e2e.action import MIN_ROAD_PROB
from selfdrive_e2e.carried_leads import MIN_LEAD_PROB, braking_for
from selfdrive_e2e.prediction import Outputs
from selfdrive_e2e.replay.answer import Answer, light_of
from selfdrive_e2e.self_check import (
    BEND_POINTS,
    GREEN_ACCEL_STD_MPS2,
    GREEN_VISIBILITY,
    MIN_LEAD_BRAKING_SHARE,
    bend_ahead,
)

POSSIBLE_LEAD_PROB = 0.2
_SAME_SPEED_MPS = 1.0
_KMH = 3.6


def braking_cause(answer: Answer) -> str:
    """The end of a sentence that begins "Brakes". The step must be valid."""
    outputs, speed_mps = answer.prediction.outputs, max(answer.speed_mps, 0.0)
    lead = _lead(outputs, speed_mps, -answer.prediction.desired_accel)
    if causes := [*lead, *_light(outputs), *_bend(outputs, speed_mps)]:
        return "for " + ", and for ".join(causes)
    unseen = "lead, red light or bend" if "light_probs" in outputs else "lead or bend"
    return f"with no {unseen} to explain it: " + "; ".join(_circumstances(outputs))


def _lead(outputs: Outputs, speed_mps: float, braking_mps2: float) -> Iterator[str]:
    """Of the lead now and the lead in 2 s, the first that a careful driver would brake for."""
    for index, prob in enumerate(outputs["lead_probs"][:2].tolist()):
        alone = {"leads": outputs["leads"][index : index + 1], "lead_probs": np.ones(1, np.float32)}
        if prob < POSSIBLE_LEAD_PROB or braking_for(alone, speed_mps) < MIN_LEAD_BRAKING_SHARE * braking_mps2:
            continue
        distance_m, _, lead_mps, accel_mps2 = outputs["leads"][index, 0].tolist()
        closing_mps = speed_mps - lead_mps
        if lead_mps < _SAME_SPEED_MPS:
            how = "standing"
        elif abs(closing_mps) < _SAME_SPEED_MPS:
            how = "at our speed"
        else:
            how = f"{_KMH * abs(closing_mps):.0f} km/h {'slower' if closing_mps > 0 else 'faster'}"
        how += " and braking" * (accel_mps2 < -1 and lead_mps >= _SAME_SPEED_MPS)
        what = "a car that it expects in its lane" if index else "a lead"
        yield f"{what} {distance_m:.0f} m ahead, {how}" + f" (only {prob:.0%} sure of it)" * (prob <= MIN_LEAD_PROB)
        return


def _light(outputs: Outputs) -> Iterator[str]:
    if (light := light_of(outputs)) in ("amber", "red"):
        line = f" with its stop line {outputs['stop_line_m'].item():.0f} m ahead" if "stop_line_m" in outputs else ""
        yield f"{'an' if light == 'amber' else 'a'} {light} light{line}"


def _bend(outputs: Outputs, speed_mps: float) -> Iterator[str]:
    if tightest := bend_ahead(outputs, speed_mps):
        yield f"a {'right' if tightest > 0 else 'left'} bend of {1 / abs(tightest):.0f} m radius"


def _circumstances(outputs: Outputs) -> Iterator[str]:
    if "road_prob" in outputs and outputs["road_prob"].item() < MIN_ROAD_PROB:
        yield "it sees no road"
    if "visibility" in outputs and (worse := outputs["visibility"].min()) < GREEN_VISIBILITY:
        yield f"a camera shows only {worse:.0%} of the road"
    if outputs["lead_probs"].item(0) > MIN_LEAD_PROB:
        yield f"the lead is {outputs['leads'].item(0):.0f} m ahead at {_KMH * outputs['leads'].item(2):.0f} km/h"
    planned_mps = outputs["plan_velocity"][: BEND_POINTS + 1, 0].clip(0).tolist()
    if planned_mps[0] - min(planned_mps) < _SAME_SPEED_MPS:
        yield "its own plan does not slow"
    else:
        yield f"its plan slows from {_KMH * planned_mps[0]:.0f} to {_KMH * min(planned_mps):.0f} km/h"
    if "acceleration_std" in outputs and (std_mps2 := outputs["acceleration_std"].item()) > GREEN_ACCEL_STD_MPS2:
        yield f"it is unsure of the command by {std_mps2:.1f} m/s²"
    if "light_probs" not in outputs:
        yield "this bundle does not report lights"
