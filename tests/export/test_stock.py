"""`convert`, on small graphs with the contract of openpilot's own model."""

import base64
import os
import pickle
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfdrive_e2e.backends.factory import create_backend
from selfdrive_e2e.bundle import Manifest, load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.stock.conversion import convert_model
from selfdrive_e2e.export.stock.slices import read_slices
from selfdrive_e2e.export.stock.wrapping import NARROW_CAMERA
from selfdrive_e2e.fallback import Fallback
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.schema import decode_event
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Camera, camera_from_model, rotation_from_euler
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.point_warp import PointWarper
from selfdrive_e2e.prediction import Confidence, LaneChangeDirection
from selfdrive_e2e.vehicle import VehicleState
from tests.stock_models import FEATURES, FRAMES, VISION, heads, network, write_model
from tests.tensorrt_rules import tensorrt_objections

SENSOR = Camera(192, 120, 264.0, 96.0, 60.0)
ROWS = 4
PICTURES = np.random.default_rng(0).integers(16, 236, (8, 192 * 180), np.uint8)


def frames(step):
    narrow, wide = (Frame.from_i420(PICTURES[(step + k) % 8], SENSOR, step, step * 50_000_000, False) for k in (0, 3))
    return FramePair(narrow, wide)


def converted(folder, precision="fp32", **options):
    return convert_model(write_model(folder, rows=ROWS, **options), folder / "stock.bundle", precision)


def drive(bundle, steps, vehicle=None):
    driver = Driver(bundle)
    return [driver.step(frames(step), vehicle or VehicleState(20.0)) for step in range(steps)]


def checkout(root, modeld, helpers="", opencl=False):
    folder = root / "selfdrive" / "modeld"
    for path, text in {
        folder / "modeld.py": modeld,
        folder.parent / "controls" / "lib" / "drive_helpers.py": helpers,
        **({folder / "transforms" / "transform.cl": ""} if opencl else {}),
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return folder / "models"


def unwrapped(path):
    """Runs the file as it is, and returns its outputs by openpilot's names."""
    model = onnx.load(path)
    for node in model.graph.node:
        if node.domain:
            node.domain, node.op_type = "", "Identity"
    session = onnxruntime.InferenceSession(model.SerializeToString())
    slices = pickle.loads(base64.b64decode(model.metadata_props[0].value))

    def run(inputs):
        feed = {each.name: inputs[each.name][None] for each in session.get_inputs()}
        feed = {name: value if name in FRAMES else value.astype(np.float16) for name, value in feed.items()}
        flat = session.run(None, feed)[0][0].astype(np.float32)
        return {name: flat[part] for name, part in slices.items()}

    return run


@pytest.mark.parametrize("split", [True, False])
def test_the_networks_get_what_modeld_queues_for_them(tmp_path, split):
    driver = Driver(converted(tmp_path, split=split, gain=1.0))
    networks = [unwrapped(path) for path in sorted(tmp_path.glob("*.onnx"), reverse=True)]
    vehicle = VehicleState(20.0, lateral_delay_s=0.25, longitudinal_delay_s=0.15, left_hand_traffic=True)
    pictures, features, pulses = [], [np.zeros(FEATURES)] * 4 * ROWS, np.zeros((4 * ROWS + 40, 8))
    pulses[4 * ROWS + 19, 4] = 1  # one step after the request
    for step in range(38):
        if step == 18:
            driver.request_lane_change(LaneChangeDirection.RIGHT)
        found = driver.step(frames(step), vehicle).outputs
        pictures.append([frame.copy() for frame in driver.model_frames])
        inputs = {
            name: np.concatenate([pictures[max(step - 4, 0)][k], pictures[step][k]]) for k, name in enumerate(FRAMES)
        }
        inputs |= {
            "desire_pulse": pulses[step + 1 : step + 1 + 4 * ROWS].reshape(ROWS, 4, 8).max(axis=1),
            "traffic_convention": np.array([0, 1]),
            "action_t": np.array([0.25 + 0.075, 0.15 + 0.375]),
            "features_buffer": np.array(features[-4 * (ROWS - 1) :: 4]),
        }
        raw = networks[0](inputs)
        features.append(raw["hidden_state"])
        if split:
            raw |= networks[1](inputs | {"features_buffer": np.vstack([inputs["features_buffer"], features[-1]])})
        if step >= 4 * ROWS:  # the steps that had no past frame have left the history
            assert found["plan_orientation"] == pytest.approx(raw["plan"][:495].reshape(33, 15)[:, 9:12], abs=0.005)


@pytest.mark.parametrize("hypotheses", [False, True])
def test_every_head_reaches_its_field(tmp_path, hypotheses):
    raw = {name: value.astype(np.float16).astype(float) for name, value in heads(hypotheses=hypotheses).items()}
    prediction = drive(converted(tmp_path, gain=0.0, values=raw), 5)[-1]
    events = {name: decode_event(data)[1] for name, data in MessageBuilder().build(prediction, 0).items()}
    model, odometry = events["modelV2"].modelV2, events["cameraOdometry"].cameraOdometry
    plan, leads = raw["plan"], raw["lead"]
    if hypotheses:  # the third plan is the heaviest; and the first lead, but for the second in 2 s
        plan, leads = (
            plan.reshape(5, 991)[2, :990],
            leads.reshape(2, 51)[[0, 1, 0], :48].reshape(3, 2, 24).swapaxes(0, 1),
        )
    plan, leads, lines = plan.reshape(2, 33, 15), leads.reshape(2, 3, 6, 4), raw["lane_lines"].reshape(2, 4, 33, 2)
    meta, risks = 1 / (1 + np.exp(-raw["meta"])), model.meta.disengagePredictions
    desires = np.exp(np.r_[raw["desire_state"], raw["desire_pred"]].reshape(5, 8))
    desires /= desires.sum(axis=1, keepdims=True)
    for found, expected in [
        (model.position.x, plan[0, :, 0]),
        (model.position.yStd, np.exp(plan[1, :, 1])),
        (model.velocity.x, plan[0, :, 3]),
        (model.laneLines[2].y, lines[0, 2, :, 0]),
        (model.laneLineStds, np.exp(lines[1, :, 0, 0])),
        (model.laneLineProbs, 1 / (1 + np.exp([-1, -3, -2, 0.5]))),
        (model.roadEdges[0].z, raw["road_edges"][1:66:2]),
        *((lead.x, leads[0, k, :, 0]) for k, lead in enumerate(model.leadsV3)),
        (model.leadsV3[1].vStd, np.exp(leads[1, 1, :, 2])),
        ([lead.prob for lead in model.leadsV3], 1 / (1 + np.exp([-2, -1, -0.5]))),
        ([model.meta.engagedProb], meta[:1]),
        (risks.gasDisengageProbs, meta[1:31:6]),
        (risks.brakeDisengageProbs, meta[2:31:6]),
        (risks.steerOverrideProbs, meta[3:31:6]),
        (risks.brake5MetersPerSecondSquaredProbs, meta[6:31:6]),
        (risks.gasPressProbs, meta[31::4]),
        (model.meta.desireState, desires[0]),
        (model.meta.desirePrediction, desires[1:].ravel()),
        (prediction.outputs["lane_change_probs"][:, 1:].ravel(), desires[[0, 2, 3, 4], 3:5].ravel()),
        (odometry.trans, raw["pose"][:3]),
        (odometry.rotStd, np.exp(raw["pose"][9:])),
        (odometry.wideFromDeviceEulerStd, np.exp(raw["wide_from_device_euler"][3:])),
        (odometry.roadTransformTrans, raw["road_transform"][:3]),
        (odometry.roadTransformTransStd, np.exp(raw["road_transform"][6:9])),
    ]:
        assert list(found) == pytest.approx(expected, rel=1e-4, abs=1e-6)
    assert not {"road_prob", "curvature_std", "acceleration_std", "visibility"} & prediction.outputs.keys()


def bending_plan(speed_mps=20.0):
    values = heads()
    plan = values["plan"][:495].reshape(33, 15)
    plan[:, 3], plan[:, 6] = speed_mps - 0.5 * PLAN_TIMES_S**2, -0.25
    plan[:, 11], plan[:, 14] = 0.01 * PLAN_TIMES_S + 0.02 * PLAN_TIMES_S**2, 0.01
    return values, plan.astype(np.float16).astype(float)


@pytest.mark.parametrize(
    ("source", "lateral_s", "longitudinal_s", "steering_lag_s", "sampling"),
    [
        (None, 0.3, 0.675, 0.0, "nearest"),
        (("LAT_SMOOTH_SECONDS = 0.0\naction_delay = 1", "MIN_STABLE_DELAY = 0.4"), 0.4, 0.675, 0.0, "nearest"),
        (("LAT_SMOOTH_SECONDS = 0.1", "v_target_1sec = 0", True), 0.25, 0.65, 0.1, "bilinear"),
    ],
)
def test_the_action_follows_the_plan_by_the_checkouts_rules(
    tmp_path, source, lateral_s, longitudinal_s, steering_lag_s, sampling
):
    folder = checkout(tmp_path, "LONG_SMOOTH_SECONDS = 0.3\n" + source[0], *source[1:]) if source else tmp_path
    values, plan = bending_plan()
    bundle = convert_model(write_model(folder, rows=ROWS, gain=0.0, values=values) and tmp_path, tmp_path / "a.bundle")
    curvature = (2 * np.interp(lateral_s, PLAN_TIMES_S, plan[:, 11]) / lateral_s - plan[0, 14]) / 10
    accel = 2 * (np.interp(longitudinal_s, PLAN_TIMES_S, plan[:, 3]) - 20) / longitudinal_s + 0.25
    last = drive(bundle, 7, VehicleState(10.0, lateral_delay_s=0.1))[-1]  # the third that is valid
    steered = 1 - np.exp(-0.15 / steering_lag_s) if steering_lag_s else 1
    assert last.desired_curvature == pytest.approx(curvature * steered, rel=1e-3)
    assert last.desired_accel == pytest.approx(accel * (1 - np.exp(-0.15 / 0.3)), rel=1e-3)
    assert bundle.manifest.modeld.sampling == sampling and not last.should_stop


@pytest.mark.parametrize(
    ("by_plan_ahead", "speed_mps", "stops"), [(0, 0.29, 1), (0, 0.31, 0), (1, 0.25, 1), (1, 0.29, 0)]
)
def test_it_stops_by_the_plan_and_not_by_the_car(tmp_path, by_plan_ahead, speed_mps, stops):
    folder = checkout(tmp_path, "LONG_SMOOTH_SECONDS = 0.3\nLAT_SMOOTH_SECONDS = 0", "v_target_1sec" * by_plan_ahead)
    assert drive(converted(folder, gain=0.0, values=bending_plan(speed_mps)[0]), 5)[-1].should_stop == stops


def test_an_action_head_replaces_the_plans(tmp_path):
    outputs = drive(converted(tmp_path, split=False, gain=0.0, values=heads(action=True)), 5)[-1].outputs
    assert (outputs["curvature"].item(), outputs["acceleration"].item()) == pytest.approx((0.4 / 400, -0.3), rel=1e-3)


def test_its_own_risks_warn_and_grade_but_not_once_it_is_overruled(tmp_path):
    values = heads()
    values["meta"][[4, 6]], values["meta"][2:31:6] = (
        (1.0, -1.5),
        0.0,
    )  # hard braking at 0.73 and 0.18; a take-over at 0.5
    predictions, builder = drive(converted(tmp_path, gain=0.0, values=values), 41), MessageBuilder()

    def meta(prediction):
        return decode_event(builder.build(prediction, 0)["modelV2"])[1].modelV2.meta

    assert [meta(each).hardBrakePredicted for each in predictions[:10]] == [False] * 8 + [True] * 2
    assert [each.confidence for each in predictions[-2:]] == [Confidence.GREEN, Confidence.RED]
    assert not meta(Fallback(20.0).hold(predictions[-1])[0]).hardBrakePredicted
    assert list(meta(replace(predictions[-1], valid=False)).disengagePredictions.gasPressProbs) == [0.0] * 6


@pytest.mark.parametrize("full_range", [False, True])
def test_the_warp_takes_the_nearest_pixel_at_video_levels_and_repeats_the_edge(full_range):
    frame, rotation = replace(frames(0).narrow, full_range=full_range), rotation_from_euler([0.01, 0.2, -0.15])
    out = np.empty((6, 128, 256), np.uint8)
    PointWarper(NARROW_CAMERA, "nearest").warp(frame, rotation, out)
    rows, columns = np.indices((256, 512))
    u, v, w = np.tensordot(camera_from_model(SENSOR, NARROW_CAMERA, rotation), [columns, rows, 1 + 0 * rows], 1)
    assert (u / w).min() < -20

    def sampled(plane, scale):
        x, y = (np.rint(each / w / scale).astype(int)[::scale, ::scale] for each in (u, v))
        return plane[y.clip(0, len(plane) - 1), x.clip(0, plane.shape[1] - 1)].astype(float)

    luma, chroma = sampled(frame.y, 1), np.array([sampled(frame.u, 2), sampled(frame.v, 2)])
    if full_range:
        luma, chroma = np.rint(16 + luma * 219 / 255), np.rint(128 + (chroma - 128) * 224 / 255)
    assert (out == [luma[::2, ::2], luma[1::2, ::2], luma[::2, 1::2], luma[1::2, 1::2], *chroma]).mean() > 0.999  # ties


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_other_back_ends_take_the_graph(tmp_path, precision):
    bundle = converted(tmp_path, precision, values=heads(hypotheses=True))
    assert tensorrt_objections(bundle.model) == []
    halves = [each for each in onnx.load_from_string(bundle.model).graph.initializer if each.data_type == 10]
    assert bool(halves) == (precision == "fp16")
    assert bundle.reference.check(create_backend("openvino", bundle, checked=False)).passed


def test_only_a_converted_bundle_may_lack_a_road_probability(tmp_path):
    with pytest.raises(ValueError, match="'road_prob' is missing"):
        Manifest.model_validate(converted(tmp_path).manifest.model_dump() | {"modeld": None})


@pytest.mark.parametrize(
    "named", ["", "openpilot/selfdrive/modeld/models", "*/*/*/*/*vision.ONNX", "*/*/*/*/*policy.onnx"]
)
def test_the_model_is_found_from_the_checkout_or_from_either_half(tmp_path, capsys, named):
    folder = write_model(tmp_path / "openpilot/selfdrive/modeld/models", rows=ROWS)
    (folder / "driving_vision.onnx").rename(folder / "Driving_vision.ONNX")
    source = next(tmp_path.glob(named)) if named else tmp_path
    assert main(["convert", str(source), "--out", str(tmp_path / "a.bundle")]) == 0
    assert "Driving_vision.ONNX, driving_policy.onnx" in capsys.readouterr().out
    assert load_bundle(tmp_path / "a.bundle").manifest.simulation_only


def without(name):
    return lambda path: write_model(path.parent, split=False, values={k: v for k, v in heads().items() if k != name})


def edited(change):
    def edit(path):
        model = onnx.load(path)
        change(model)
        onnx.save(model, path)

    return edit


class Trap:
    def __reduce__(self):
        return os.getcwd, ()


def encoded(value, protocol=4):
    return base64.b64encode(pickle.dumps(value, protocol)).decode()


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\n"), "Git LFS pointer"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "not an ONNX file"),
        (lambda path: path.write_bytes(b""), "no output_slices"),
        (lambda path: path.unlink(), "A prebuilt release"),
        (lambda path: path.rename(path.with_name("driving_vision.onnx")), "driving_policy.onnx is not beside it"),
        (lambda path: onnx.save(network(FRAMES, {name: heads()[name] for name in VISION}), path), "half of a split"),
        (lambda path: write_model(path.parent, split=False, rows=100), r"'desire_pulse' of shape (1, 100, 8)"),
        (
            lambda path: write_model(path.parent, split=False, values=heads() | {"meta": np.zeros(53)}),
            "53 values, not 55",
        ),
        (lambda path: write_model(path.parent, split=False, values=heads() | {"pose": [np.nan] * 12}), "not finite"),
        (without("lead"), "no output 'lead'"),
        (edited(lambda model: setattr(model.graph.input[2], "name", "nav_features")), "takes 'nav_features'"),
        (edited(lambda model: setattr(model.graph.node[4], "op_type", "Other")), "not standard ONNX"),
        (edited(lambda model: model.graph.node.pop(2)), "cannot load the graph"),
        (edited(lambda model: setattr(model.metadata_props[0], "value", encoded(Trap()))), "would call 'posix getcwd'"),
        (lambda path: (path.parents[1] / "modeld.py").write_text("LAT_SMOOTH_SECONDS = f()"), "LAT_SMOOTH_SECONDS"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(tmp_path, capsys, spoil, said):
    spoil(write_model(tmp_path / "models", split=False, rows=3) / "driving_supercombo.onnx")
    assert main(["convert", str(tmp_path), "--out", str(tmp_path / "a.bundle")]) == 1
    assert said in capsys.readouterr().err and not (tmp_path / "a.bundle").exists()


SLICES = {"plan": slice(0, 70_000), "meta": slice(300, -2, 1), "pad": slice(-2, None), "\N{DEGREE SIGN}": slice(None)}


@pytest.mark.parametrize("protocol", range(6))
def test_slices_are_read_from_any_pickle_protocol(protocol):
    assert read_slices(encoded(SLICES, protocol)) == SLICES


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(0, 5), st.lists(st.tuples(st.integers(0, 1000), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_pickle_gives_slices_or_an_input_error(protocol, damage):
    data = bytearray(pickle.dumps(SLICES, protocol))
    for place, byte in damage:
        data[place % len(data)] = byte
    try:
        found = read_slices(base64.b64encode(data).decode())
    except InputError:
        return
    assert all(isinstance(range(9)[part], range) for part in found.values())
