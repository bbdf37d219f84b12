"""The results file that `eval --json` and a recipe write."""

from collections.abc import Sequence
from typing import Any

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.eval.closed_loop import Outcome, cameras_of, run_suite
from selfdrive_e2e.eval.damage.cases import DAMAGE
from selfdrive_e2e.eval.damage.rules import damage_scores
from selfdrive_e2e.eval.damage.run import run_damage
from selfdrive_e2e.eval.generator import GENERATOR_VERSION, WIDER_GENERATOR_VERSION
from selfdrive_e2e.eval.scores import junction_scores, longitudinal_scores, stress_scores, suite_scores
from selfdrive_e2e.eval.suites import ALL_SUITES, spread
from selfdrive_e2e.jobs.progress import Progress

FORMAT_VERSION = 1
SUITE_SIZES = {name: len(suite) for name, suite in ALL_SUITES.items()} | {"damage": len(DAMAGE)}  # for `score_bundle`
_WIDER_WORLD = {"junctions": junction_scores, "people": longitudinal_scores}


def header(bundle: Bundle) -> dict[str, Any]:
    model = bundle.manifest.identity | {"precision": bundle.manifest.precision}
    return {"format_version": FORMAT_VERSION, "model": model}


def conditions(sim: str, pilot: str, seed: int, wire: bool) -> dict[str, Any]:
    drawn = {} if sim == "metadrive" else {"generator_version": GENERATOR_VERSION}
    return {"sim": sim, "pilot": pilot, "seed": seed, "wire": wire} | drawn


def further_scores(suite: str, outcomes: Sequence[Outcome], bundle: Bundle, seed: int) -> dict[str, Any]:
    """What this suite reports beyond `suite_scores`."""
    if suite == "stress":
        return stress_scores(outcomes, cameras_of(bundle), seed)
    if suite in _WIDER_WORLD:
        return _WIDER_WORLD[suite](outcomes) | {"generator_version": WIDER_GENERATOR_VERSION}
    return longitudinal_scores(outcomes) if suite in ("longitudinal", "leads") else {}


def score_bundle(bundle: Bundle, suites: Sequence[str], seed: int, limit: int | None, workers: int) -> dict[str, Any]:
    """The whole file, for the policy in the built-in simulator."""
    results = header(bundle) | conditions("builtin", "policy", seed, wire=False) | ({"limit": limit} if limit else {})
    if "damage" in suites:
        results["damage"] = damage_scores(list(run_damage(spread(DAMAGE, limit), bundle, seed, workers)))
    chosen = {name: spread(ALL_SUITES[name], limit) for name in suites if name != "damage"}
    if not chosen:
        return results
    scenarios = [scenario for suite in chosen.values() for scenario in suite]
    progress, outcomes = Progress("scenario", 0, len(scenarios), "scenarios", 1), []
    for outcome in run_suite(scenarios, bundle, seed=seed, workers=workers):
        outcomes.append(outcome)
        progress.update(len(outcomes))
    for name, suite in chosen.items():
        own, outcomes = outcomes[: len(suite)], outcomes[len(suite) :]
        results[name] = suite_scores(own) | further_scores(name, own, bundle, seed)
    return results
