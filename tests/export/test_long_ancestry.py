"""A policy that has been fine-tuned many times still exports."""

import json
from pathlib import Path

from selfdrive_e2e.bundle import MAX_MANIFEST_BYTES
from selfdrive_e2e.export.provenance import describe
from selfdrive_e2e.trainer.storage.ancestry import each_ancestor_once
from selfdrive_e2e.trainer.storage.checkpoint import read_info

SHIPPED = read_info(Path(__file__).parents[2] / "checkpoints" / "small" / "policy.safetensors")


def test_a_long_record_is_cut_to_fit_a_manifest_and_a_short_one_is_whole():
    assert describe(SHIPPED, "0")["training"] == SHIPPED.provenance
    longer = SHIPPED.model_copy(update={"provenance": SHIPPED.provenance | {"more": [SHIPPED.provenance] * 8}})
    described = describe(longer, "0")
    assert len(json.dumps({"provenance": described}, indent=2)) < 0.8 * MAX_MANIFEST_BYTES
    assert described["training"]["runs"][0]["command"] == SHIPPED.provenance["runs"][0]["command"]
    assert described["trained_on"] == "simulation only"


def tuned(start, real=False):
    """As `train finetune` does it: an extractor from `start`, and then a policy from both."""

    def record(stage, **parts):
        data = {"train": {"provenance": {"source": ["mine"], "real": [real]}}, **parts}
        return {"stage": stage, "step": 1, "provenance": each_ancestor_once({"runs": [{"data": data}], "init": start})}

    return record("policy", extractor=record("extractor"))


def test_fine_tuning_again_and_again_adds_little_to_the_record_and_loses_no_source():
    start = SHIPPED.as_ancestor()
    latest = once = tuned(start, real=True)
    for _ in range(6):
        latest = tuned(latest)
    assert len(json.dumps(latest)) - len(json.dumps(once)) < 6 * 1000
    assert each_ancestor_once(latest["provenance"]) == latest["provenance"]
    described = describe(SHIPPED.model_copy(update={"provenance": latest["provenance"]}), "0")
    assert described["trained_on"] == "generated, mine"


def test_ancestors_that_differ_only_in_their_own_ancestors_are_both_told():
    first, second = ({"stage": "a", "step": 1, "provenance": {"init": tuned(None, real)}} for real in (False, True))
    told = each_ancestor_once({"runs": [first, second, first]})["runs"]
    assert told[0]["id"] != told[1]["id"] and told[2] == {"same_as": told[0]["id"]}
