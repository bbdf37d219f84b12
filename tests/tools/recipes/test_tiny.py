"""The whole of a recipe that ships, as real processes that are killed again and again."""

import json
import re
import time

import psutil

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.recipes.file import find_recipe, read_recipe
from tests.processes import started

# A line by which the node is well under way. The others are killed a moment after they begin.
UNDER_WAY = re.compile(r"step 1/|scenario 1/")
QUICK = ("held-out", "bundle")


def test_tiny_goes_from_nothing_to_a_scored_bundle_though_it_is_killed_in_every_node(tmp_path):
    command = ["-m", "selfdrive_e2e", "train", "all", "--recipe", "tiny", "--effort", "0.03"]
    command += ["--set", "temporal.generators=1", "--set", "policy.generators=1"]  # each of theirs imports PyTorch
    killed, orphans, node = [], [], None
    while True:
        with started(*command, "--out", tmp_path) as runner:
            for line in runner.stdout:
                node = begun[1] if (begun := re.match(r"\[\d+/\d+\] ([\w-]+):", line)) else node
                if node and node not in killed and (node in QUICK or UNDER_WAY.search(line)):
                    time.sleep(0.05)
                    orphans += runner.family()[1:]
                    runner.kill()
                    killed.append(node)
                    break
            else:
                assert runner.wait() == 0
                break

    assert killed == list(read_recipe(find_recipe("tiny")).nodes)
    manifest, scores = (
        load_bundle(tmp_path / "policy.bundle").manifest,
        json.loads((tmp_path / "scores.json").read_text()),
    )
    assert (manifest.provenance["stage"], manifest.provenance["trained_on"]) == ("policy", "simulation only")
    (validation,) = manifest.validation
    for suite in ("lane_center", "lane_change", "stress", "longitudinal"):
        assert validation.results[suite].total == scores[suite]["total"] > 0
    assert [*tmp_path.rglob("*.partial"), *tmp_path.glob("*/stream")] == []
    left = [one.name() for one in orphans if one.is_running() and one.status() != psutil.STATUS_ZOMBIE]
    assert [name for name in left if not name.endswith("Agent")] == []  # Ray's two agents take a minute to notice
