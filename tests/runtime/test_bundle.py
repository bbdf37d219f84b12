import hashlib
import json
import os
import zipfile

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import helper, numpy_helper

from selfdrive_e2e import onnx_scan
from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import load_bundle, write_bundle
from selfdrive_e2e.errors import InputError
from tests.bundles import build_graph

MANIFEST, GRAPH = build_graph()
MODEL = GRAPH.SerializeToString()


def pack(path, model=MODEL, edit=lambda fields: None, text=None, encoding="utf-8", method=zipfile.ZIP_DEFLATED):
    """Write a bundle as another tool might, with none of `write_bundle`'s checks."""
    fields = MANIFEST.model_dump(mode="json") | {"sha256": hashlib.sha256(model).hexdigest()}
    edit(fields)
    with zipfile.ZipFile(path, "w", method) as archive:
        archive.writestr("manifest.json", (text or json.dumps(fields)).encode(encoding))
        archive.writestr("model.onnx", model)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "policy.bundle"


def test_a_written_bundle_reads_back_with_its_checksum(path):
    manifest = MANIFEST.model_copy(update={"provenance": {"note": "Straße", "seeds": [1, 2]}})
    write_bundle(path, manifest, MODEL)
    bundle = load_bundle(path)
    assert bundle.model == MODEL
    assert bundle.manifest == manifest.model_copy(update={"sha256": hashlib.sha256(MODEL).hexdigest()})


def test_a_bundle_with_no_optional_part_opens_and_keeps_its_first_order_filter(path):
    def strip(fields):
        del fields["validation"], fields["steering_filter_order"]
        fields["steering_smoothing_s"] = 0.15

    bundle = load_bundle(pack(path, edit=strip))
    manifest = bundle.manifest
    assert (manifest.steering_smoothing_s, manifest.steering_filter_order, bundle.reference) == (0.15, 1, None)
    assert (manifest.validated_on, manifest.simulation_only) == ("nothing", True)


def test_a_reference_that_does_not_fit_the_manifest_is_refused(path):
    with zipfile.ZipFile(pack(path), "a") as archive:
        archive.writestr("reference.v1.bin", bytes(1001))
    with pytest.raises(InputError, match="the reference does not fit"):
        load_bundle(path)


def test_a_refused_write_leaves_the_old_bundle_and_nothing_else(path):
    write_bundle(path, MANIFEST, MODEL)
    with pytest.raises(InputError, match="not an ONNX file"):
        write_bundle(path, MANIFEST, MODEL[:-100])
    assert load_bundle(path).model == MODEL
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_saved_by_an_editor_opens(path, encoding):
    pack(path, edit=lambda fields: fields.update(comment="mine"), encoding=encoding, method=zipfile.ZIP_STORED)
    assert load_bundle(path).manifest.inputs == MANIFEST.inputs


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m: m.update(format_version=2, inputs="changed"), "format 2 is too new"),
        (lambda m: m.pop("format_version"), "format_version"),
        (lambda m: m.update(sha256="0" * 64), "checksum"),
        (lambda m: m.update(rate_hz=float("nan")), "rate_hz"),
        (lambda m: m.update(frame_gap_s=1e-12), "at least one step"),
        (lambda m: m["narrow_camera"].update(focal_px=-1), "focal length"),
        (lambda m: m["wide_camera"].update(width=128), "'wide' must be"),
        (lambda m: m["outputs"].pop("curvature"), "'curvature' is missing"),
        (lambda m: m["outputs"]["leads"].update(shape=[1, 2, 6, 4]), "'leads' must be"),
        (lambda m: m["outputs"].update(visibility={"shape": [1, 1]}), "'visibility' must be"),
        (lambda m: m["outputs"].update(light_probs={"shape": [1, 3]}), "'light_probs' must be"),
        (lambda m: m["outputs"].update(stop_line_m={"shape": [1, 1]}), "'stop_line_m_std' is missing"),
        (lambda m: m["outputs"].update(huge={"shape": [1, 10**12]}), "elements"),
        (lambda m: m["inputs"].update(radar={"shape": [1, 4]}), "cannot supply the input 'radar'"),
        (lambda m: m["inputs"]["feature_history"].update(shape=[1, 10**5, 4]), "history is longer"),
    ],
)
def test_a_wrong_manifest_is_refused_by_name(path, edit, cause):
    with pytest.raises(InputError, match=cause):
        load_bundle(pack(path, edit=edit))


@pytest.mark.parametrize(
    ("create", "cause"),
    [
        (lambda path: None, "No such file"),
        (os.mkdir, "regular file"),
        (os.mkfifo, "regular file"),
        (lambda path: path.write_bytes(MODEL), "not a bundle"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "exactly one manifest.json"),
        (lambda path: pack(path, text="[" * 100_000), "JSON"),
        (lambda path: pack(path, text=" " * (2 << 20)), "larger than 1 MiB"),
        (lambda path: pack(path, model=bytes(17 << 20)), "expands"),
        (lambda path: pack(path, method=zipfile.ZIP_BZIP2), "stored or deflated"),
    ],
)
def test_a_file_that_is_not_a_bundle_is_refused_by_name(path, create, cause):
    create(path)
    with pytest.raises(InputError, match=cause):
        load_bundle(path)


def test_damage_anywhere_is_refused_or_harmless(path):
    intact = write_bundle(path, MANIFEST, MODEL)
    original = path.read_bytes()
    for position in [*range(60), *range(60, len(original), 41), *range(len(original) - 140, len(original))]:
        damaged = bytearray(original)
        damaged[position] ^= 0xFF
        path.write_bytes(damaged)
        try:
            assert load_bundle(path) == intact
        except InputError as error:
            assert str(path) in str(error)


def external_tensor():
    tensor = numpy_helper.from_array(np.zeros(4, np.float32), "outside")
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    return tensor


def constant(tensor):
    return helper.make_node("Constant", [], ["x"], value=tensor)


def branch(node):
    return helper.make_node("If", ["condition"], ["x"], then_branch=helper.make_graph([node], "branch", [], []))


@pytest.mark.parametrize(
    "hide",
    [
        lambda model, tensor: model.graph.initializer.append(tensor),
        lambda model, tensor: model.graph.sparse_initializer.add(values=tensor),
        lambda model, tensor: model.graph.node.append(constant(tensor)),
        lambda model, tensor: model.graph.node.append(branch(branch(constant(tensor)))),
        lambda model, tensor: model.functions.add(node=[constant(tensor)]),
    ],
)
def test_external_data_is_refused_wherever_it_is(path, hide):
    model = onnx.load_from_string(MODEL)
    hide(model, external_tensor())
    with pytest.raises(InputError, match="external data"):
        load_bundle(pack(path, model.SerializeToString()))


def test_the_scan_enters_every_message_of_onnxs_schema_that_can_hold_a_tensor():
    def holds_tensor(message, seen=()):
        children = [field.message_type for field in message.fields if field.message_type not in (None, *seen)]
        return message.name == "TensorProto" or any(holds_tensor(child, (*seen, message)) for child in children)

    pending, visited = [("model", onnx.ModelProto.DESCRIPTOR)], set()
    while pending:
        kind, message = pending.pop()
        if kind not in visited:
            visited.add(kind)
            types = {f.number: f.message_type for f in message.fields if f.message_type}
            assert onnx_scan._CHILDREN[kind].keys() == {n for n, child in types.items() if holds_tensor(child)}
            pending += [(child, types[number]) for number, child in onnx_scan._CHILDREN[kind].items()]


def test_endless_nesting_is_refused():
    model = onnx.ModelProto()
    graph = model.graph
    for _ in range(25):
        graph = graph.node.add().attribute.add().g
    with pytest.raises(InputError, match="nested"):
        onnx_scan.require_self_contained(model.SerializeToString())


@given(st.integers(0, len(MODEL)), st.binary(max_size=12))
def test_the_scan_refuses_only_what_protobuf_refuses(cut, tail):
    data = MODEL[:cut] + tail
    try:
        onnx_scan.require_self_contained(data)
    except InputError:
        with pytest.raises(Exception, match="Error parsing"):
            onnx.load_from_string(data)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m: m["outputs"].update(extra={"shape": [1, 1]}), "'extra' .* absent in the graph"),
        (lambda m: m["inputs"]["lane_change_impulses"].update(shape=[1, 8, 2]), "input 'lane_change_impulses'"),
    ],
)
def test_a_manifest_that_misdescribes_its_graph_never_runs(path, edit, cause):
    with pytest.raises(InputError, match=cause):
        OnnxRuntimeBackend(load_bundle(pack(path, edit=edit)))


def test_a_graph_with_an_unknown_operator_is_refused(path):
    model = onnx.load_from_string(MODEL)
    model.graph.node[0].op_type = "Telepathy"
    with pytest.raises(InputError, match="cannot load the graph"):
        OnnxRuntimeBackend(load_bundle(pack(path, model.SerializeToString())))
