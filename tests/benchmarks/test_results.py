import json
from pathlib import Path

import pytest

from selfdrive_e2e.benchmarks import results
from selfdrive_e2e.cli import _parser


@pytest.fixture(autouse=True)
def in_the_clone(monkeypatch):
    monkeypatch.chdir(Path(__file__).resolve().parents[2])


def test_every_command_parses_and_names_weights_that_exist(tmp_path):
    every = list(results.measurements(tmp_path, None, 2, 1))
    assert len({one.name for one in every}) == len(every)
    for module, *words in (command for one in every for command in one.commands):
        assert all(word.is_file() for word in words if isinstance(word, Path) and word.suffix == ".safetensors")
        if not module:
            _parser(words[0]).parse_args(map(str, words))


def test_it_measures_once_and_says_what_it_could_not_run(tmp_path, capsys):
    arguments = [
        "--out",
        str(tmp_path),
        "--only",
        "true-state.lane_center",
        "footage",
        "--limit",
        "1",
        "--workers",
        "1",
    ]
    assert results.main(arguments) == 0
    assert json.loads((tmp_path / "true-state.lane_center.json").read_text())["lane_center"]["passed"] == 1
    page = (tmp_path / "results.md").read_text()
    assert "lane_center: 1/1" in page and "NOT RUN: it needs --footage" in page
    capsys.readouterr()
    assert results.main(arguments) == 0
    assert "lane_center: 1/1" not in capsys.readouterr().out
    assert (tmp_path / "results.md").read_text() == page


def test_a_failure_is_reported_and_not_kept(tmp_path):
    broken = results.Measurement("broken", (("", "doctor", "--model", tmp_path / "absent.bundle"),))
    assert results.regenerate([broken], tmp_path) == ["broken"]
    assert [path.name for path in tmp_path.iterdir()] == ["results.md"]
    assert "absent.bundle" in (tmp_path / "results.md").read_text().partition("\n$ ")[2].partition("\n")[2]
