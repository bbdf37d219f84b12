"""A policy that has been fine-tuned many times still exports."""

import json
from pathlib import Path

from selfdrive_e2e.bundle import MAX_MANIFEST_BYTES
from selfdrive_e2e.export.provenance import describe
from selfdrive_e2e.trainer.checkpoint import read_info
from selfdrive_e2e.trainer.stages.request import _drop_shared_ancestry

SHIPPED = read_info(Path(__file__).parents[2] / "checkpoints" / "small" / "policy.safetensors")


def test_a_long_record_is_cut_to_fit_a_manifest_and_a_short_one_is_whole():
    assert describe(SHIPPED, "0")["training"] == SHIPPED.provenance
    longer = SHIPPED.model_copy(update={"provenance": SHIPPED.provenance | {"more": [SHIPPED.provenance] * 8}})
    described = describe(longer, "0")
    assert len(json.dumps({"provenance": described}, indent=2)) < 0.8 * MAX_MANIFEST_BYTES
    assert described["training"]["runs"][0]["command"] == SHIPPED.provenance["runs"][0]["command"]
    assert described["trained_on"] == "simulation only"


def test_only_an_ancestry_that_the_run_already_records_is_dropped():
    shared, other = ({"runs": [], "init": {"provenance": one}} for one in (SHIPPED.provenance, {"runs": []}))
    for part in (shared, other):
        _drop_shared_ancestry(part, SHIPPED, None)
    assert "init" not in shared and "init" in other
