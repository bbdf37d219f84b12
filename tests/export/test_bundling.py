import functools
import hashlib
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from selfdrive_e2e.agreement import MIN_SPEED_MPS
from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.backends.open_vino import OpenVinoBackend
from selfdrive_e2e.benchmarks.plain_step import load_same_weights
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export import bundling, int8, samples
from selfdrive_e2e.export.bundling import bundle_for_timing, export_policy
from selfdrive_e2e.export.cost import graph_cost, int8_macs
from selfdrive_e2e.export.differences import Differences, drive
from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.int8 import Calibrated
from selfdrive_e2e.export.interface import probe_inputs
from selfdrive_e2e.export.parity import require_parity, run_bundle
from selfdrive_e2e.export.provenance import describe
from selfdrive_e2e.replay.comparison import DEFAULT_TOLERANCE_MPS2
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.data.real_driving import Taught
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.models.symmetric import SymmetricPolicy
from selfdrive_e2e.trainer.presets import PRESETS, SMALL, TINY
from selfdrive_e2e.trainer.storage.checkpoint import read_checkpoint, write_checkpoint
from tests.export.tiny import info, random_checkpoint, tiny_export, trained_on
from tests.tensorrt_rules import as_onnx_runtime_hands_it_on, tensorrt_objections
from tests.trainer.models.examples import disturbed


@pytest.fixture(scope="module", autouse=True)
def clips_rendered_once():
    """Every export here would render the same ones."""
    with pytest.MonkeyPatch.context() as patch:
        cached = functools.cache(bundling.generated)
        for module in (bundling, samples):
            patch.setattr(module, "generated", cached)
        yield


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tiny_export(tmp_path_factory)[0]


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return tiny_export(tmp_path_factory)[1]


@pytest.fixture(scope="module")
def drives(tmp_path_factory):
    out = tmp_path_factory.mktemp("drives")
    flags = ["--preset", "tiny", "--drives", "1", "--clips", "12", "--no-depth", "--workers", "1"]
    assert main(["data", "generate", "--out", str(out), *flags]) == 0
    return out


@pytest.fixture
def traced_already(bundle, monkeypatch):
    """Tracing takes most of an export's time, and gives the same graph for every precision."""
    monkeypatch.setattr(bundling, "to_onnx", lambda _: (bundle.model, bundle.manifest.outputs))


@pytest.fixture
def compared_briefly(traced_already, monkeypatch):
    """For tests of the manifest, not of the graph."""
    monkeypatch.setattr(bundling, "PARITY_CLIPS", 1)


def test_the_bundle_computes_what_the_training_passes_do(checkpoint, bundle):
    policy, backend, arrays = load_policy(checkpoint), OnnxRuntimeBackend(bundle), probe_inputs(TINY, 13)
    for name, array in arrays.items():
        backend.inputs[name][...] = array[0]
    backend.run()
    *pictures, history, impulses, speed, side, delay = map(torch.from_numpy, arrays.values())
    with torch.no_grad():
        seen = policy.extractor(*pictures)
        features = torch.cat([history, seen["features"][:, None]], dim=1)
        steps = policy.temporal(
            features, speed.repeat(1, 10), side.repeat(1, 10), delay.repeat(1, 10, 1), impulses.repeat(1, 10, 1, 1)
        )
    plan = steps["plan"][0, -1, steps["plan_logits"][0, -1].argmax()]
    plan = policy.plan_pacing(plan[None], steps["acceleration"][:, -1:], speed)[0]
    expected = {
        "features": seen["features"][0],
        "translation_mps": seen["speed"][0] * torch.tensor([1, *seen["direction"][0]]),
        "curvature": steps["curvature"][0, -1:],
        "curvature_std": torch.distributions.Laplace(0, steps["curvature_scale"][0, -1:]).stddev,
        "lane_lines": steps["lane_lines"][0, -1],
        "plan_position": plan[:, :3],
        "plan_orientation": plan[:, 9:12],
    }
    for name, value in expected.items():
        np.testing.assert_allclose(
            backend.outputs.arrays[name], value, atol=1e-4 * float(value.abs().max()), err_msg=name
        )


def test_the_manifest_says_where_the_weights_came_from(checkpoint, bundle):
    provenance = bundle.manifest.provenance
    assert provenance["trained_on"] == "simulation only"
    assert provenance["checkpoint_sha256"] == hashlib.sha256(checkpoint.read_bytes()).hexdigest()
    assert bundle.manifest.scores["held_out"] == {"a": 0.5}


@pytest.mark.parametrize(
    ("provenance", "expected"),
    [
        (trained_on("generated") | {"init": {"provenance": trained_on("generated")}}, "simulation only"),
        (trained_on("generated") | {"init": {"provenance": trained_on("fleet")}}, "fleet, generated"),
        (
            {"runs": [{"data": {"train": {"provenance": {"source": ["generated"], "borrowed": [{"drives": 2}]}}}}]},
            "generated, textures from real drives",
        ),
        (trained_on("generated", None), "generated, unknown"),
        ({"runs": [3]}, "unknown"),
        ({}, "unknown"),
    ],
)
def test_simulation_only_is_claimed_only_when_every_run_says_so(provenance, expected):
    assert describe(info(provenance), "")["trained_on"] == expected


def test_the_graph_is_fused_and_holds_no_noise_or_local_paths(bundle):
    operators = {node.op_type for node in onnx.load_from_string(bundle.model).graph.node}
    assert not any(name.startswith(("Random", "BatchNorm")) for name in operators)
    for text in (sys.prefix, str(Path(__file__).parents[2]), "site-packages", "stack_trace"):
        assert text.encode() not in bundle.model


def test_the_float32_graph_suits_tensorrt_and_meets_its_own_reference(bundle):
    assert tensorrt_objections(bundle.model) == tensorrt_objections(as_onnx_runtime_hands_it_on(bundle.model)) == []
    agreement = bundle.reference.check(OnnxRuntimeBackend(bundle))
    assert agreement.passed and agreement.lateral_accel_mps2 < 1e-4


def test_the_reference_fails_a_back_end_that_steers_differently(bundle):
    graph = Rewrite(bundle.model)
    for node in graph.nodes:
        graph.keep(
            node, *(["true" if name == "curvature" else name for name in names] for names in (node.input, node.output))
        )
    speed = graph.add("Max", ["speed_mps", graph.constant("crawl", MIN_SPEED_MPS)], "speed")
    error = graph.add(
        "Div", [graph.constant("error_mps2", 0.0125), graph.add("Mul", [speed, speed], "square")], "error"
    )
    graph.add("Add", ["true", error], "curvature")
    assert not bundle.reference.check(OnnxRuntimeBackend(replace(bundle, model=graph.finish()))).passed


@pytest.mark.parametrize(("precision", "kind"), [("fp16", onnx.TensorProto.FLOAT16), ("int8", onnx.TensorProto.INT8)])
def test_a_lower_precision_is_calibrated_on_drives_and_reports_its_steering(
    checkpoint, bundle, drives, traced_already, tmp_path, capsys, precision, kind
):
    path, flags = tmp_path / "low.bundle", ["--precision", precision.upper(), "--drives", str(drives)]
    assert main(["export", str(checkpoint), "--out", str(path), *flags]) == 0, capsys.readouterr().err
    assert "lateral_accel_mps2" in capsys.readouterr().out
    low = load_bundle(path)
    assert low.manifest.precision == precision
    cost = low.manifest.provenance["graph"]
    assert cost["nodes"] == len(Rewrite(low.model).nodes) > cost["fp32_nodes"] == len(Rewrite(bundle.model).nodes)
    assert cost["macs"] == graph_cost(bundle.model).macs
    assert kind in {tensor.data_type for tensor in onnx.load_from_string(low.model).graph.initializer}
    assert tensorrt_objections(low.model) == []
    assert low.reference.check(OnnxRuntimeBackend(low)).passed
    assert low.reference.check(OpenVinoBackend(low)).passed
    exact, rough = (each.manifest.scores["parity"] for each in (bundle, low))
    assert rough["frames"] == "drives" and rough["calibration_steps"] + rough["steps"] == 12 * 11
    assert exact["differences"]["lateral_accel_mps2"]["rms"] < rough["differences"]["lateral_accel_mps2"]["rms"] < 0.05


@pytest.fixture(scope="module")
def export_int8(checkpoint, bundle, drives, tmp_path_factory):
    @functools.cache
    def export(*flags):
        path = tmp_path_factory.mktemp("int8") / "int8.onnx"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(bundling, "to_onnx", lambda _: (bundle.model, bundle.manifest.outputs))
            arguments = [checkpoint, "--out", path, "--precision", "int8", "--drives", drives, *flags]
            return load_bundle(path) if main(["export", *map(str, arguments)]) == 0 else None

    return export


def largest_difference_mps2(bundle):
    differences = bundle.manifest.scores["parity"]["differences"]
    return max(differences[name]["max"] for name in ("lateral_accel_mps2", "acceleration_mps2"))


def test_layers_stay_in_float32_until_the_commands_agree(export_int8):
    whole = export_int8()
    tolerance_mps2 = 0.9 * largest_difference_mps2(whole)
    part = export_int8("--tolerance", tolerance_mps2)
    assert 0 < part.manifest.provenance["graph"]["int8_macs"] < whole.manifest.provenance["graph"]["int8_macs"]
    assert largest_difference_mps2(part) <= tolerance_mps2 == part.manifest.scores["parity"]["tolerance_mps2"]
    for sample in part.reference:  # and so must any back end's
        lateral_mps2 = sample.tolerances["curvature"] * max(sample.inputs["speed_mps"].item(), 5) ** 2
        assert max(lateral_mps2, sample.tolerances["acceleration"]) <= tolerance_mps2 * 1.0001
    assert part.reference.check(OpenVinoBackend(part)).passed
    assert tensorrt_objections(part.model) == []


def test_a_policy_that_bears_no_int8_layer_is_refused(export_int8, capsys):
    assert export_int8("--tolerance", 1e-7) is None
    assert "with even one layer in int8" in capsys.readouterr().err


def test_each_layer_can_be_quantised_between_float_ones(bundle):
    clip = samples.reference_clips(TINY)[0][:3]
    calibrated, expected = Calibrated(bundle.model, [clip]), drive(run_bundle(bundle), [clip], bundle.manifest)
    for name in calibrated.macs:
        model = calibrated.quantised([name])
        found = drive(run_bundle(replace(bundle, model=model)), [clip], bundle.manifest)
        assert 0 < np.abs(found["features"] - expected["features"]).max() < 0.1, name
        assert int8_macs(model) == calibrated.macs[name]


@pytest.mark.parametrize(("output", "per_mps2"), [("acceleration", 1), ("curvature", 1 / 25)])
def test_one_step_that_replay_would_fail_fails_export(bundle, output, per_mps2):
    manifest = bundle.manifest.model_copy(update={"precision": "int8"})
    expected = {name: np.zeros((100, *spec.shape[1:])) for name, spec in manifest.outputs.items()}
    expected["speed_mps"] = np.zeros((100, 1))
    for share in (0.99, 1.01):
        found = expected | {output: np.eye(100, 1) * share * DEFAULT_TOLERANCE_MPS2 * per_mps2}
        assert len(Differences(manifest, expected, [found]).problems()) == (share > 1)


def test_tensorrt_gets_float_biases_through_onnx_runtime_too(export_int8):
    model, basic = export_int8().model, onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    assert tensorrt_objections(as_onnx_runtime_hands_it_on(model)) == []
    assert any("takes no INT32" in reason for reason in tensorrt_objections(as_onnx_runtime_hands_it_on(model, basic)))


def test_a_badly_calibrated_graph_is_refused(checkpoint, drives, traced_already, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(int8, "RANGE_MARGIN", 0.01)  # so that nearly every value is clipped
    monkeypatch.setattr(bundling, "choose_layers", lambda _, calibrated, *__: list(calibrated.macs))
    flags = ["--precision", "int8", "--drives", str(drives)]
    assert main(["export", str(checkpoint), "--out", str(tmp_path / "bad.bundle"), *flags]) == 1
    assert "the int8 graph and PyTorch disagree on" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_folder_without_drives_is_named(checkpoint, tmp_path, capsys):
    assert main(["export", str(checkpoint), "--out", str(tmp_path / "out.bundle"), "--drives", str(tmp_path)]) == 1
    assert "holds no drives" in capsys.readouterr().err


def test_hours_of_real_driving_are_recorded_but_give_no_control(checkpoint, compared_briefly, tmp_path, capsys):
    hours = tuple(Taught(ids=(str(minute),), steps="f" * 75) for minute in [*range(120), 0])
    real = {"runs": [{"data": {"train": {"provenance": {"source": ["fleet"], "real": [True]}}}}]}
    path = tmp_path / "policy.safetensors"
    write_checkpoint(path, info(real).model_copy(update={"real_driving": hours}), read_checkpoint(checkpoint)[1])
    assert main(["export", str(path), "--out", str(tmp_path / "a.bundle")]) == 0
    assert "status: simulation-only: it lacks a closed-loop pass" in capsys.readouterr().out
    manifest = load_bundle(tmp_path / "a.bundle").manifest
    assert (manifest.real_driving_s, manifest.simulation_only) == (7200.0, True)
    assert manifest.provenance["trained_on_real"] is False  # all that a 0.1.0 runtime asks


def test_a_callers_claim_of_real_training_does_not_reach_the_bundle(checkpoint, compared_briefly, tmp_path):
    manifest = export_policy(load_policy(checkpoint), tmp_path / "a.bundle", {"trained_on_real": True}).manifest
    assert (manifest.real_driving_s, manifest.simulation_only) == (0, True)
    assert manifest.provenance["trained_on_real"] is False


def test_parity_notices_a_small_steering_difference(checkpoint, bundle):
    policy = load_policy(checkpoint)
    with torch.no_grad():
        policy.temporal.action_head.out.bias[0] += 0.05
    with pytest.raises(InputError, match="disagree on curvature"):
        require_parity(policy, bundle)


def test_a_failed_check_leaves_the_old_bundle_and_the_policy_alone(checkpoint, traced_already, tmp_path):
    policy, path = load_policy(checkpoint).train(), tmp_path / "old.bundle"
    path.write_bytes(b"old")
    with torch.no_grad():
        policy.temporal.action_head.out.bias[0] = torch.nan
    with pytest.raises(InputError, match="curvature is not finite"):
        export_policy(policy, path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
    assert policy.training


def test_bad_arguments_are_named_and_write_nothing(checkpoint, tmp_path, capsys):
    extractor, out = tmp_path / "extractor.safetensors", tmp_path / "out.bundle"
    write_checkpoint(extractor, info({}, "extractor"), {"extractor.x": torch.zeros(1)})
    for source, target, message in [
        (tmp_path / "absent", out, "is not a file"),
        (__file__, out, "cannot be read as safetensors"),
        (extractor, out, "only an extractor"),
        (checkpoint, extractor, "must end in .bundle"),
    ]:
        assert main(["export", str(source), "--out", str(target)]) == 1
        assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [extractor]


@pytest.mark.parametrize("config", PRESETS.values(), ids=PRESETS)
def test_every_preset_runs_a_step_with_positive_deviations(config):
    with torch.no_grad():
        outputs = Policy(config).eval()(**{name: torch.from_numpy(x) for name, x in probe_inputs(config, 5).items()})
    assert all((value > 0).all() for name, value in outputs.items() if name.endswith("_std"))
    assert outputs["plan_position"][0, -1, 0].abs() < 20  # this probe stands still


def test_the_small_preset_is_within_a_devices_budget():
    torch.manual_seed(0)
    # With the head that training adds to brake, and no weights of zero, which would fold away.
    policy = disturbed(Policy(replace(SMALL, pacing_width=SMALL.head_width // 2)))
    small = bundle_for_timing(policy)
    nodes, macs = graph_cost(small.model)
    assert nodes <= 400 and macs <= 0.1e9
    assert require_parity(policy, small) < 1e-4
    assert tensorrt_objections(small.model) == []


def test_a_symmetric_export_keeps_both_views_features_and_quantises(drives, tmp_path, capsys):
    config = replace(TINY, focus_channels=0, temporal_layers=1)  # of release 0.1.0's kind, and quicker to trace
    checkpoint = random_checkpoint(tmp_path, config)
    path, flags = tmp_path / "both.bundle", ["--symmetric", "--precision", "int8", "--drives", str(drives)]
    assert main(["export", str(checkpoint), "--out", str(path), *flags]) == 0, capsys.readouterr().err
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[:3]] == [
        "tracing",
        "calibrating",
        "comparing",
    ]
    both = load_bundle(path)
    assert both.manifest.outputs["features"].shape == (1, 2 * TINY.feature_size)
    assert tensorrt_objections(both.model) == []
    assert both.reference.check(OnnxRuntimeBackend(both)).passed
    assert both.reference.check(OpenVinoBackend(both)).passed
    assert isinstance(load_same_weights(checkpoint, both), SymmetricPolicy)
