import json

import pytest

from selfdrive_e2e.cli import main


@pytest.fixture
def score(tmp_path, make_bundle):
    """`score(path, flag, curvature=0.002)` runs `eval --real` with such a bundle, and returns its results."""

    def run(*arguments, model=None, status=0, **outputs):
        model, results = model or make_bundle(**outputs), tmp_path / "scores.json"
        assert main(["eval", "--model", str(model), "--json", str(results), "--real", *map(str, arguments)]) == status
        return json.loads(results.read_text(), parse_constant=pytest.fail)["real"]

    return run
