"""The benchmark measures the right things and says when it cannot. Nothing here asserts a speed."""

import importlib.util
import json
import sys
from functools import partial

import numpy as np
import pytest

from selfdrive_e2e.benchmarks import frame_pool, suite
from selfdrive_e2e.benchmarks.backend_race import backend_speedup
from selfdrive_e2e.benchmarks.targets import TARGETS, format_results
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the daemon's figures need msgq")


@pytest.fixture(autouse=True)
def short_runs(monkeypatch, tmp_path):
    monkeypatch.setattr(suite, "run_suite", partial(suite.run_suite, turns=1, steps=10))
    monkeypatch.chdir(tmp_path)  # away from the default checkpoint


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A bundle, the checkpoint it came from, and a checkpoint with other weights."""
    pytest.importorskip("torch")
    from tests.export.tiny import random_checkpoint, tiny_export

    checkpoint, bundle = tiny_export(tmp_path_factory)
    return bundle, checkpoint, random_checkpoint(tmp_path_factory.mktemp("other"), seed=1)


def test_one_run_reports_every_target(exported, tmp_path, capsys):
    bundle, checkpoint, _ = exported
    assert main(["bench", "--model", str(bundle.path), "--checkpoint", str(checkpoint), "--json", "new/out.json"]) == 0
    results = json.loads((tmp_path / "new" / "out.json").read_text())
    assert results["skipped"] == {}
    assert results["met"].keys() == TARGETS.keys()
    assert results["step_speedup"] == pytest.approx(results["baseline_step_ms"] / results["step_ms"], rel=0.01)
    assert results["preprocess_speedup"] == pytest.approx(results["opencv_ms"] / results["preprocess_ms"], rel=0.01)
    assert 20 < results["rss_mb"] < 200  # neither the pool nor this process's torch is counted
    printed = capsys.readouterr().out
    assert all(name in printed for name in TARGETS)

    rows = {name: row for name, row in results["backends"].items() if "skipped" not in row}
    assert rows.keys() >= {"cpu", "onnxruntime_default", "pytorch_eager"}
    assert ("openvino_f32" in rows) == (importlib.util.find_spec("openvino") is not None)
    assert all(row["worst_share"] <= 1 for row in rows.values() if row["floats"] == "f32")
    assert all(name in printed for name in rows)
    at_peak_ms = bundle.manifest.provenance["graph"]["macs"] / results["peak_fp32_gmac_per_s"] / 1e6
    assert results["inference_share_of_peak"] == pytest.approx(at_peak_ms / rows["cpu"]["ms"], abs=2e-4)
    assert "inference_share_of_peak" in printed


def test_a_baseline_runs_its_own_code_and_bundle(make_bundle, monkeypatch, tmp_path):
    from selfdrive_e2e.benchmarks import daemon_latency

    module = tmp_path / "other" / "selfdrive_e2e" / "benchmarks" / "daemon_latency.py"
    module.parent.mkdir(parents=True)
    (module.parents[1] / "__init__.py").touch()
    (module.parent / "__init__.py").touch()
    module.write_text(
        "import pathlib, sys\n"
        "assert pathlib.Path(sys.argv[1]).is_relative_to(pathlib.Path(__file__).parents[1])\n"
        """pathlib.Path(sys.argv[2], "result.json").write_text('{"step_p50_ms": 1e4, "overhead_ms": 1e-3}')\n"""
    )
    monkeypatch.setattr(daemon_latency, "_RACE_TURNS", 1)
    results = suite.run_suite(load_bundle(make_bundle()), None, baseline=tmp_path / "other")
    assert (results["baseline_loop_ms"], results["baseline_overhead_ms"]) == (1e4, 1e-3)
    assert results["met"]["speedup_over_baseline"] and not results["met"]["overhead_share_of_baseline"]
    assert "MISSED: at most 0.5" in format_results(results)


def test_a_baseline_that_is_no_checkout_is_refused(tmp_path, capsys):
    assert main(["bench", "--baseline", str(tmp_path)]) == 1
    assert "is not a checkout of this project" in capsys.readouterr().err


def test_a_preset_is_timed_without_weights_against_its_own_target(monkeypatch, exported, tmp_path, capsys):
    from selfdrive_e2e.benchmarks import plain_step

    asked = []  # export has its own tests, and tracing again would take seconds
    monkeypatch.setattr(plain_step, "bundle_for_timing", lambda *given: asked.append(given) or exported[0])
    monkeypatch.setattr(suite, "run_preset", partial(suite.run_preset, turns=1))
    monkeypatch.setitem(sys.modules, "openvino", None)
    assert main(["bench", "--preset", "tiny", "--json", "out.json"]) == 0
    results = json.loads((tmp_path / "out.json").read_text())
    assert [(policy.config.name, precision) for policy, precision in asked] == [("tiny", "int8")]
    assert results["met"]["step_ms"] == (results["step_ms"] < 25)
    assert results["backends"]["pytorch_eager"]["worst_share"] > 1  # the bundle holds other weights, and it shows
    assert "skipped: OpenVINO cannot be imported" in capsys.readouterr().out


def test_our_faster_back_end_is_set_against_the_fastest_peer_of_the_same_precision():
    times_ms = {"cpu": 4, "openvino": 2, "onnxruntime_default": 5, "openvino_f32": 3, "openvino_default": 1}
    standings = {name: {"ms": ms} for name, ms in times_ms.items()} | {"pytorch_eager": {"skipped": "absent"}}
    assert backend_speedup(standings) == 1.5


def test_without_torch_the_baseline_is_skipped_with_the_reason(make_bundle, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    results = suite.run_suite(load_bundle(make_bundle()), None)
    assert results["step_speedup"] is None
    assert results["met"].keys() == TARGETS.keys() - {"step_speedup"}
    assert "skipped: the baseline needs torch" in format_results(results)


def test_a_default_checkpoint_with_other_weights_is_not_raced(exported):
    bundle, _, other = exported
    suite.DEFAULT_CHECKPOINT.parent.mkdir(parents=True)
    suite.DEFAULT_CHECKPOINT.write_bytes(other.read_bytes())
    assert "does not hold the weights" in suite.run_suite(bundle, None)["skipped"]["step_speedup"]


def test_a_named_checkpoint_with_other_weights_is_an_error(exported):
    bundle, _, other = exported
    with pytest.raises(InputError, match="does not hold the weights"):
        suite.run_suite(bundle, other)


def test_steps_that_are_not_valid_are_not_timed(make_bundle):
    from selfdrive_e2e.benchmarks.daemon_latency import measure_daemon

    with pytest.raises(InputError, match="not answered with valid messages"):
        measure_daemon(make_bundle(curvature=np.nan), np.zeros(frame_pool.PAIR_SHAPE, np.uint8), 10)


def test_a_frame_returns_only_after_twice_the_cache_has_been_read(make_bundle, monkeypatch):
    monkeypatch.setattr(frame_pool, "cache_bytes", lambda: 8 << 20)
    manifest = load_bundle(make_bundle()).manifest
    pool = frame_pool.FramePool(np.zeros(frame_pool.PAIR_SHAPE, np.uint8), manifest)
    addresses = [pool.next_buffers().ctypes.data for _ in range(100)]
    read_bytes = 1.5 * 256 * 128 * ((2648 / 455) ** 2 + (567 / 227.5) ** 2)
    assert addresses.index(addresses[0], 1) * read_bytes >= 16 << 20


def test_a_figure_on_the_wrong_side_of_its_target_is_marked():
    assert [TARGETS["preprocess_speedup"].is_met(value) for value in (3.9, 4, np.nan)] == [False, True, False]
    assert [TARGETS["step_p99_ms"].is_met(value) for value in (9.9, 10, np.nan)] == [True, False, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--json", "."], "not a regular file"),
        (["--json", "model", "--model", "model"], "overwrite an input"),
        (["--checkpoint", "absent"], "not a file"),
        (["--preset", "paper", "--model", "model"], "its own weights"),
        (["--precision", "int8"], "needs --preset"),
        (["--json", "out.json", "--model", "model"], "not a bundle"),
    ],
)
def test_bad_flags_fail_at_once_and_write_nothing(arguments, message, tmp_path, capsys):
    (tmp_path / "model").write_text("mine")
    assert main(["bench", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"model": "mine"}
