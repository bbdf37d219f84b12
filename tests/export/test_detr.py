import re

import av
import numpy as np
import pytest
import safetensors.numpy
import torch
import transformers

from selfdrive_e2e.drives.labelling.detector import Detector, cpu_session, pixel_values
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export import detr
from selfdrive_e2e.export.detr_graph import detr_graph

PICTURES = np.random.default_rng(0).integers(0, 256, (2, 70, 100, 3), np.uint8)
_WITHOUT_TIMM = {"use_timm_backbone": False, "use_pretrained_backbone": False, "backbone": None}


def as_published(name):
    """The published backbone has timm's names."""
    name = (
        name.replace("embedder.embedder.", "conv1#")
        .replace("conv1#convolution", "conv1")
        .replace("conv1#normalization", "bn1")
    )
    name = re.sub(r"encoder\.stages\.(\d)\.layers", lambda match: f"layer{int(match[1]) + 1}", name)
    name = re.sub(
        r"layer\.(\d)\.(\w)\w+", lambda match: f"{'conv' if match[2] == 'c' else 'bn'}{int(match[1]) + 1}", name
    )
    return name.replace("shortcut.convolution", "downsample.0").replace("shortcut.normalization", "downsample.1")


def test_the_graph_computes_what_the_transformers_library_does(tmp_path):
    torch.manual_seed(0)
    sizes = {"d_model": 32, "encoder_layers": 1, "decoder_layers": 2, "encoder_ffn_dim": 64, "decoder_ffn_dim": 64}
    resnet = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16, 32, 48, 64], depths=[2, 1, 2, 1])
    config = transformers.DetrConfig(**sizes, num_labels=91, num_queries=5, backbone_config=resnet, **_WITHOUT_TIMM)
    model = transformers.DetrForObjectDetection(config).eval()
    for name, values in model.state_dict().items():  # as initialised, the norms are identities and attention is flat
        if "backbone" not in name:
            values.add_(torch.randn(values.shape) / values.shape[-1] ** 0.5 * (values.shape[-1] > 1))
        elif values.ndim == 1:
            values.copy_(0.5 + torch.rand(values.shape) / 2)
    model.save_pretrained(tmp_path)
    weights = {
        as_published(name): one for name, one in safetensors.numpy.load_file(tmp_path / "model.safetensors").items()
    }
    inputs = pixel_values(PICTURES[0])
    with torch.no_grad():
        expected = model(torch.from_numpy(inputs))
    for ranges, tolerance in ((None, 1e-3), (detr.observed_ranges(weights, PICTURES), 0.25)):
        logits, boxes = cpu_session(detr_graph(weights, ranges)).run(None, {"pixel_values": inputs})
        assert logits == pytest.approx(expected.logits.numpy(), abs=tolerance)
        assert boxes == pytest.approx(expected.pred_boxes.numpy(), abs=tolerance / 4)


def test_in_8_bits_the_published_weights_find_a_real_lead(real_data, tmp_path):
    try:
        weights = detr.download_weights(local_files_only=True)
    except InputError:
        pytest.skip(f"{detr.DETR} has not been downloaded")
    with av.open(str(real_data / "train/comma-clips/23.mp4")) as container:
        rgb = next(container.decode(video=0)).to_ndarray(format="rgb24")[40:232, 100:420]
    found = []
    for ranges in (None, detr.observed_ranges(weights, [rgb[::-1]])):
        (tmp_path / "detr.onnx").write_bytes(detr_graph(weights, ranges))
        found.append(max(Detector(tmp_path / "detr.onnx")(rgb), key=lambda box: box[3]))
    assert found[1][:4] == pytest.approx(found[0][:4], abs=2) and min(found[0][4], found[1][4]) > 0.9
