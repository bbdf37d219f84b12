import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.firmware_shims.schema import Event
from selfdrive_e2e.grids import LINE_DISTANCES_M, PLAN_TIMES_S
from tests.firmware_shims.predictions import random_prediction


@pytest.fixture(params=["our schema", "openpilot's schema"])
def build(request):
    """Build a prediction's messages, and decode them: (modelV2, drivingModelData, cameraOdometry) events."""
    schema = Event if request.param == "our schema" else request.getfixturevalue("openpilot_log").Event
    builder = MessageBuilder()

    def run(prediction, **options):
        messages = builder.build(prediction, 123, **options)
        events = list(schema.read_multiple_bytes(b"".join(messages.values())))
        assert [event.which() for event in events] == list(messages)
        return events

    return run


def columns(struct, *names):
    return np.array([list(getattr(struct, name)) for name in names], np.float32).T


def test_every_output_reaches_its_field_on_every_step(build):
    for seed in range(3):
        prediction = random_prediction(seed)
        outputs, model = prediction.outputs, build(prediction)[0].modelV2
        for field in ("position", "velocity", "acceleration", "orientation", "orientationRate"):
            curve = getattr(model, field)
            expected = outputs["plan_" + field.replace("Rate", "_rate")]
            np.testing.assert_array_equal(columns(curve, "x", "y", "z"), expected)
            np.testing.assert_allclose(list(curve.t), PLAN_TIMES_S, rtol=1e-6)
        np.testing.assert_array_equal(columns(model.position, "xStd", "yStd", "zStd"), outputs["plan_position_std"])
        for field, name in (("laneLine", "lane_lines"), ("roadEdge", "road_edges")):
            lines = getattr(model, f"{field}s")
            np.testing.assert_array_equal([columns(line, "y", "z") for line in lines], outputs[name])
            np.testing.assert_array_equal([list(line.x) for line in lines], [LINE_DISTANCES_M] * len(lines))
            np.testing.assert_array_equal(list(getattr(model, f"{field}Stds")), outputs[f"{name}_std"][:, 0, 0])
        np.testing.assert_array_equal(list(model.laneLineProbs), outputs["lane_line_probs"])
        leads = list(model.leadsV3)
        np.testing.assert_array_equal([columns(lead, *"xyva") for lead in leads], outputs["leads"])
        deviations = [columns(lead, "xStd", "yStd", "vStd", "aStd") for lead in leads]
        np.testing.assert_array_equal(deviations, outputs["leads_std"])
        assert [(lead.prob, lead.probTime) for lead in leads] == list(
            zip(outputs["lead_probs"], (0, 2, 4), strict=True)
        )
        desires = np.reshape(list(model.meta.desirePrediction), (4, 8))
        np.testing.assert_array_equal(desires[1:, [0, 3, 4]], outputs["lane_change_probs"][1:])
        none, left, right = outputs["lane_change_probs"][0].tolist()
        assert list(model.meta.desireState) == [none, 0, 0, left, right, 0, 0, 0]
        assert desires[0].sum() == pytest.approx(none + left + right) and all(desires[0, 3:5] >= (left, right))


def test_the_action_and_bookkeeping_are_the_same_in_both_model_messages(build):
    events = build(random_prediction(), end_of_frame_ns=99, frame_age=2, frame_drop_percent=12.5, execution_time_s=0.25)
    assert [(event.valid, event.logMonoTime) for event in events] == [(True, 123)] * 3
    model = events[0].modelV2
    for message in (model, events[1].drivingModelData):
        assert message.action.to_dict() == {
            "desiredCurvature": -0.015625,
            "desiredAcceleration": 0.75,
            "shouldStop": True,
        }
        assert (message.meta.laneChangeState, message.meta.laneChangeDirection) == ("laneChangeFinishing", "right")
        assert (message.frameId, message.frameIdExtra) == (41, 42)
        assert (message.frameDropPerc, message.modelExecutionTime) == (12.5, 0.25)
    assert (model.confidence, model.frameAge, model.timestampEof) == ("yellow", 2, 99)


def test_the_summary_holds_the_ego_lane_and_a_quartic_fit(build):
    prediction = random_prediction()
    outputs, summary = prediction.outputs, build(prediction)[1].drivingModelData
    expected = np.polynomial.polynomial.polyfit(PLAN_TIMES_S, outputs["plan_position"], 4)
    fitted = columns(summary.path, "xCoefficients", "yCoefficients", "zCoefficients")
    np.testing.assert_allclose(fitted, expected, rtol=1e-5)
    lane = summary.laneLineMeta
    assert [lane.leftY, lane.rightY] == outputs["lane_lines"][1:3, 0, 0].tolist()
    assert [lane.leftProb, lane.rightProb] == outputs["lane_line_probs"][1:3].tolist()


def test_odometry_holds_motion_and_deviations_that_locationd_accepts(build):
    prediction = random_prediction()
    outputs = prediction.outputs
    outputs["rotation_rps_std"][1] = 0
    odometry = build(prediction)[2].cameraOdometry
    names = {"trans": "translation_mps", "rot": "rotation_rps", "wideFromDeviceEuler": "wide_from_device_rad"}
    for field, name in names.items():
        np.testing.assert_array_equal(list(getattr(odometry, field)), outputs[name])
        np.testing.assert_allclose(list(getattr(odometry, f"{field}Std")), outputs[f"{name}_std"], atol=2e-4)
    assert odometry.rotStd[1] > 1e-5
    assert list(odometry.roadTransformTrans) == [0, 0, outputs["camera_height_m"][0]]
    assert odometry.roadTransformTransStd[2] == outputs["camera_height_m_std"][0]
    assert (odometry.frameId, odometry.timestampEof) == (41, prediction.time_ns)


def test_carried_leads_go_out_in_a_message_that_has_no_plan(build):
    leads = random_prediction().outputs
    model = build(random_prediction(valid=False, outputs={}), carried_leads=leads)[0].modelV2
    np.testing.assert_array_equal([columns(lead, *"xyva") for lead in model.leadsV3], leads["leads"])
    assert [lead.prob for lead in model.leadsV3] == leads["lead_probs"].tolist()
    assert len(model.velocity.x) == 0  # so radard takes the car's own speed


def test_unlearned_fields_allow_the_throttle_and_keep_driver_monitoring_strict(build):
    predictions = build(random_prediction())[0].modelV2.meta.disengagePredictions
    assert len(predictions.gasPressProbs) == 0
    assert predictions.brakeDisengageProbs[0] == 1


def test_a_step_without_outputs_has_no_plan_and_no_motion_that_calibrationd_would_use(build):
    build(random_prediction())
    model, summary, odometry = build(random_prediction(valid=False, outputs={}))
    assert not (model.valid or summary.valid or odometry.valid)
    assert len(model.modelV2.position.x) == len(model.modelV2.leadsV3) == len(model.modelV2.meta.desirePrediction) == 0
    assert model.modelV2.action.desiredCurvature == -0.015625
    assert odometry.cameraOdometry.trans[0] < 6.7  # 15 mph
    assert odometry.cameraOdometry.transStd[1] > 1


def test_the_collision_warning_needs_hard_braking_soon_on_five_steps_in_a_row(build):
    soon, late = random_prediction(), random_prediction()
    soon.outputs["plan_acceleration"][10, 0] = late.outputs["plan_acceleration"][20, 0] = -5
    warnings = [build(step)[0].modelV2.meta.hardBrakePredicted for step in [soon] * 4 + [late] * 6 + [soon] * 6]
    assert warnings == [False] * 14 + [True] * 2


def test_a_model_with_other_shapes_is_refused_by_name():
    prediction = random_prediction()
    prediction.outputs["leads"] = np.zeros((2, 6, 4), np.float32)
    with pytest.raises(InputError, match="leads of shape"):
        MessageBuilder().build(prediction, 0)
