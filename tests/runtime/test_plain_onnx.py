"""A bundle as one ONNX file. The `onnx` package and ONNX Runtime judge what was written."""

import json
import subprocess
import sys
from pathlib import Path

import onnx
import onnxruntime
import pytest

from selfdrive_e2e.bundle import SHIPPED_BUNDLE, load_bundle, write_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.driver import PIPELINE_DELAY_S
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.storage import released
from tests.bundles import OPTIONAL, build_graph


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The shipped policy, by a process that can import neither PyTorch nor `onnx`."""
    path = tmp_path_factory.mktemp("plain") / "policy.onnx"
    code = "import sys; sys.modules.update(torch=None, onnx=None); from selfdrive_e2e.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", code, "export", "--out", path], check=True, cwd=path.parent)
    return path


@pytest.fixture
def small(tmp_path):
    manifest, model = build_graph(**dict.fromkeys(OPTIONAL, 0.5))
    manifest = manifest.model_copy(update={"provenance": {"trained_on": 'Straße "7"\n道'}})
    return write_bundle(tmp_path / "small.ONNX", manifest, model.SerializeToString())


def test_both_forms_hold_the_same_bundle(exported, tmp_path):
    zipped, plain = load_bundle(), load_bundle(exported)
    assert (plain.manifest, plain.model) == (zipped.manifest, zipped.model)
    assert plain.reference.to_bytes() == zipped.reference.to_bytes()
    for name in ("back.bundle", "again.onnx"):
        assert main(["export", str(exported), "--out", str(tmp_path / name)]) == 0
    assert (tmp_path / "again.onnx").read_bytes() == exported.read_bytes()
    assert (tmp_path / "back.bundle").read_bytes()[:2] == SHIPPED_BUNDLE.read_bytes()[:2] == b"PK"
    assert load_bundle(tmp_path / "back.bundle").manifest == zipped.manifest


def test_other_tools_read_its_cameras_units_and_timing(exported):
    onnx.checker.check_model(exported, full_check=True)
    manifest, described = load_bundle().manifest, onnxruntime.InferenceSession(exported).get_modelmeta()
    found = described.custom_metadata_map
    assert json.loads(found["selfdrive_e2e.narrow_camera"]) == vars(manifest.narrow_camera)
    assert json.loads(found["selfdrive_e2e.outputs"])["curvature"]["unit"] == "1/m"
    assert float(found["selfdrive_e2e.frame_gap_s"]) == manifest.frame_gap_s
    assert manifest.control_status in described.description


def test_every_tensor_says_what_it_is(exported, small):
    for path in (small.path, exported):
        graph = onnx.load(path, "protobuf").graph
        docs = {tensor.name: tensor.doc_string for tensor in (*graph.input, *graph.output)}
        assert [name for name, doc in docs.items() if len(doc) < 20 or "Particular" in doc] == []
    assert docs["curvature"].endswith("Unit: 1/m.") and f"{PIPELINE_DELAY_S} s" in docs["action_delay_s"]


def test_it_survives_a_save_by_another_tool_and_a_new_name(small, tmp_path):
    model = onnx.load(small.path, "protobuf")
    model.metadata_props.reverse()
    onnx.save(model, tmp_path / "renamed", "protobuf")
    again = load_bundle(tmp_path / "renamed")
    assert (again.manifest, again.model) == (small.manifest, small.model)
    assert again.manifest.trained_on == 'Straße "7"\n道'


def test_a_graphs_own_notes_come_back(tmp_path):
    manifest, model = build_graph()
    model.doc_string = model.graph.input[0].doc_string = "its own"
    model.metadata_props.add(key="author", value="someone")
    write_bundle(tmp_path / "a.onnx", manifest, model.SerializeToString())
    assert load_bundle(tmp_path / "a.onnx").model == model.SerializeToString()


def with_other_weights(model):
    model.graph.initializer[0].raw_data = bytes(reversed(model.graph.initializer[0].raw_data))


def with_another_filter(model):
    next(entry for entry in model.metadata_props if entry.key.endswith("steering_smoothing_s")).value = "0.1"


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (with_other_weights, "another tool has rewritten it"),
        (with_another_filter, "metadata does not match its checksum"),
        (lambda model: model.metadata_props.pop(1), "metadata does not match its checksum"),
        (lambda model: model.ClearField("metadata_props"), "not a bundle: this ONNX file lacks the metadata"),
    ],
)
def test_an_edited_file_is_refused(small, edit, message):
    model = onnx.load(small.path, "protobuf")
    edit(model)
    onnx.save(model, small.path, "protobuf")
    with pytest.raises(InputError, match=message):
        load_bundle(small.path)


def test_a_file_that_did_not_arrive_whole_is_named(small):
    pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 7\n"
    for data, message in ((small.path.read_bytes()[:1000], "cut short"), (pointer, "git lfs pull")):
        small.path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            load_bundle(small.path)


def test_a_newer_format_and_external_weights_are_refused_in_this_form_too(tmp_path):
    manifest, model = build_graph()
    with pytest.raises(InputError, match="format 99 is too new"):
        write_bundle(tmp_path / "a.onnx", manifest.model_copy(update={"format_version": 99}), model.SerializeToString())
    model.graph.initializer[0].external_data.add(key="location", value="weights.bin")
    with pytest.raises(InputError, match="external data"):
        write_bundle(tmp_path / "a.onnx", manifest, model.SerializeToString())
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """As from a wheel, with no clone in sight. Call it with what the installer recorded."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(released, "__file__", str(tmp_path / "site" / "selfdrive_e2e" / "storage" / "released.py"))
    return lambda origin: monkeypatch.setattr(released, "_origin", lambda: origin)


@pytest.mark.parametrize("source", [[], ["checkpoints/small/policy.safetensors"]])
@pytest.mark.parametrize(
    ("origin", "advice"),
    [
        ({}, "Download that one file from the project's repository"),
        ({"url": "https://example.org/e2e", "vcs_info": {"commit_id": "abc"}}, "git clone https://example.org/e2e"),
    ],
)
def test_without_a_clone_the_error_says_how_to_get_the_weights(installed, source, origin, advice, capsys):
    installed(origin)
    assert main(["export", *source, "--precision", "int8", "--out", "a.onnx"]) == 1
    assert advice in capsys.readouterr().err


def test_the_weights_are_found_in_the_folder_that_pip_installed_from(installed, tmp_path):
    (tmp_path / "my clone").symlink_to(Path(__file__).parents[2])
    installed({"url": (tmp_path / "my clone").as_uri(), "dir_info": {}})
    assert (
        released.released_checkpoint("policy", "--init") == tmp_path / "my clone/checkpoints/small/policy.safetensors"
    )
