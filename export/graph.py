"""Trace a policy into a self-contained ONNX graph."""

import gc
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import onnx
import torch

from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.interface import FRAMES, input_specs, output_spec, probe_inputs
from selfdrive_e2e.export.simplify.picking import Picker
from selfdrive_e2e.export.simplify.rewriting import simplify
from selfdrive_e2e.manifest import TensorSpec
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.models.reparam import fuse

OPSET = 20  # the oldest with GELU as one node, and the newest that TensorRT 10.0 takes


def to_onnx(policy: Policy) -> tuple[bytes, dict[str, TensorSpec]]:
    """The serialised graph of a fused copy of `policy`, and what it outputs."""
    model = fuse(policy)
    names = list(input_specs(policy.config))
    probe = probe_inputs(policy.config, 0)
    inputs = tuple(torch.from_numpy(probe[name]) for name in names)
    with torch.no_grad(), _quiet_exporter(), _no_garbage_collection():
        outputs = {name: output_spec(name, tuple(value.shape)) for name, value in model(*inputs).items()}
        program = torch.onnx.export(
            model, inputs, input_names=names, output_names=list(outputs), opset_version=OPSET, verbose=False
        )
    assert program is not None
    graph = program.model_proto
    _strip_debug_notes(graph)
    return simplify(_gather_whole_plans(_cast_frames_first(graph.SerializeToString()))), outputs


def _cast_frames_first(model: bytes) -> bytes:
    """TensorRT takes uint8 only straight into a cast, where the trace crops and stacks the frames before it."""
    graph = Rewrite(model)
    renamed = {name: graph.add("Cast", [name], f"{name}.float", to=onnx.TensorProto.FLOAT) for name in FRAMES}
    for node in graph.nodes:
        inputs = [renamed.get(name, name) for name in node.input]
        if node.op_type == "Cast" and graph.element_type(node.input[0]) == onnx.TensorProto.UINT8:
            renamed[node.output[0]] = inputs[0]
        else:
            graph.keep(node, inputs)
    return graph.finish()


def _gather_whole_plans(model: bytes) -> bytes:
    """Pick the likeliest plan by one index, not one for each element: OpenVINO cannot compile the latter here."""
    graph = Rewrite(model)
    (likeliest,) = (node.output[0] for node in graph.nodes if node.op_type == "ArgMax")
    picker = Picker(graph, likeliest)
    for node in graph.nodes:
        if node.op_type == "GatherElements" and likeliest in graph.upstream([node.input[1]]):
            graph.add("Identity", [picker.pick(node.input[0], axis=1)], node.output[0])
        else:
            graph.keep(node)
    return graph.finish()


def _strip_debug_notes(model: onnx.ModelProto) -> None:
    """The exporter notes a stack trace on every node, with the paths of the machine it ran on."""
    graph = model.graph
    parts: list[Any] = [model, graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer]
    for part in parts:
        part.ClearField("doc_string")
        part.ClearField("metadata_props")


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage. Looking for it takes a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """Hide its notices about torchvision and its own deprecations, which a user can do nothing about."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            yield
    finally:
        logger.setLevel(level)
