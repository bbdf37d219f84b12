"""Which kind of episode a drive's settings ask for."""

from selfdrive_e2e.roadgen.encounters import random_encounter
from selfdrive_e2e.roadgen.episode import Episode, random_episode
from selfdrive_e2e.roadgen.junction_episode import junction_episode
from selfdrive_e2e.roadgen.ramps import ramp_episode
from selfdrive_e2e.roadgen.rng import SceneRng


def chosen_episode(
    rng: SceneRng, rendered_steps: int, *, lane_change: bool, expert: bool, traffic: bool, encounter: str
) -> Episode:
    if encounter in ("junction", "turn"):
        return junction_episode(rng, rendered_steps, turn=encounter == "turn", expert=expert)
    if encounter == "ramp":
        return ramp_episode(rng, rendered_steps, expert=expert)
    if traffic or encounter:
        return random_encounter(rng, rendered_steps, expert=expert, only=encounter)
    return random_episode(rng, rendered_steps, lane_change=lane_change, expert=expert)
