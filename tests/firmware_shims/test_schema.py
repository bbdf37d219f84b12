import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import Event, decode_event, encode_event, enum_name, service_of
from selfdrive_e2e.firmware_shims.services import zmq_port
from selfdrive_e2e.grids import LEAD_TIMES_S, LINE_DISTANCES_M, PLAN_TIMES_S


def payloads(events, service):
    return [getattr(event, service) for event in events if service_of(event) == service]


NOT_IN_EVERY_TREE = ("livePose", "liveDelay", "driverMonitoringStateV2", "desiredAcceleration", "shouldStop")


def counterpart(field, theirs):
    """A member of a union is known by its tag, since releases rename them; any other field by its name."""
    if field.proto.discriminantValue != 0xFFFF:
        tags = {other.proto.discriminantValue: other for other in theirs.fields_list}
        return tags.get(field.proto.discriminantValue)
    deprecated = theirs.fields["deprecated"].schema.fields if "deprecated" in theirs.fields else {}
    return {**deprecated, **theirs.fields}.get(field.proto.name)


def compare_layouts(ours, theirs, path):
    """Yield the path of each field that we name, having checked that it lies where openpilot's does."""
    for name, field in ours.fields.items():
        if name.startswith(("pad", "skip")) or (name in NOT_IN_EVERY_TREE and counterpart(field, theirs) is None):
            continue
        their_field = counterpart(field, theirs)
        mine, other = field.proto, their_field.proto
        kind = mine.slot.type.which()
        assert (kind, mine.slot.offset) == (other.slot.type.which(), other.slot.offset), f"{path}.{name}"
        assert mine.discriminantValue == other.discriminantValue, f"{path}.{name}"
        assert mine.slot.defaultValue.to_dict().keys() == other.slot.defaultValue.to_dict().keys()
        if kind == "struct":
            yield from compare_layouts(field.schema, their_field.schema, f"{path}.{name}")
        elif kind == "enum":
            assert field.schema.enumerants == their_field.schema.enumerants, f"{path}.{name}"
        elif kind == "list":
            element = mine.slot.type.list.elementType.which()
            assert element == other.slot.type.list.elementType.which(), f"{path}.{name}"
            if element == "struct":
                yield from compare_layouts(field.schema.elementType, their_field.schema.elementType, name)
        else:
            assert mine.slot.defaultValue.to_dict() == other.slot.defaultValue.to_dict(), f"{path}.{name}"
        yield f"{path}.{name}"


def test_every_field_lies_where_openpilot_puts_it(openpilot_log):
    checked = set(compare_layouts(Event.schema, openpilot_log.Event.schema, "Event"))
    assert {"Event.valid", "Event.carParams.longitudinalActuatorDelay", "leadsV3.aStd"} <= checked


def layout(struct, path):
    """Each field that we name, with all that decides where and how it lies in the bytes."""
    for name, field in struct.fields.items():
        if name.startswith(("pad", "skip")):
            continue
        slot, inner = field.proto.slot, None
        kind = slot.type.which()
        facts = [kind, slot.offset, field.proto.discriminantValue]
        if kind == "struct":
            inner = field.schema
        elif kind == "enum":
            facts.append(field.schema.enumerants)
        elif kind == "list":
            facts.append(slot.type.list.elementType.which())
            inner = field.schema.elementType if facts[-1] == "struct" else None
        elif kind not in ("text", "data"):
            facts.append(slot.defaultValue.to_dict()[kind])
        yield f"{path}.{name}", facts
        if inner:
            yield from layout(inner, f"{path}.{name}")


def test_no_field_has_moved_since_it_was_pinned():
    """Without genuine bytes, a moved field goes unseen: both ends of every other test use our schema."""
    pinned = json.loads(Path(__file__).with_name("wire_layout.json").read_text())
    remedy = "check the schema against a checkout, with OPENPILOT_DIR, and then edit wire_layout.json"
    assert dict(layout(Event.schema, "Event")) == pinned, remedy


def test_our_grids_are_those_of_openpilots_formula():
    squares = (np.arange(33) / 32) ** 2
    np.testing.assert_allclose([PLAN_TIMES_S, LINE_DISTANCES_M], [10 * squares, 192 * squares], rtol=1e-6)
    assert list(LEAD_TIMES_S) == [0, 2, 4, 6, 8, 10]


def test_a_genuine_log_is_sorted_into_services_and_a_forks_are_skipped(parked_events):
    counts = Counter(service_of(event) for event in parked_events)
    assert counts["roadEncodeIdx"] == counts["wideRoadEncodeIdx"] == counts["qRoadEncodeIdx"] == 1200
    assert (counts["carState"], counts["modelV2"], counts["cameraOdometry"]) == (573, 29, 229)
    assert counts[None] > 4000


def test_a_genuine_video_index_counts_frames_at_20_hz(parked_events):
    index = payloads(parked_events, "roadEncodeIdx")
    assert [entry.segmentId for entry in index] == list(range(1200))
    assert np.median(np.diff([entry.timestampSof for entry in index])) == pytest.approx(50e6, rel=0.01)
    by_id = {entry.frameId: (entry.timestampSof, entry.timestampEof) for entry in index}
    states = [state for state in payloads(parked_events, "roadCameraState") if state.frameId in by_id]
    assert len(states) > 50
    assert all((state.timestampSof, state.timestampEof) == by_id[state.frameId] for state in states)


def test_a_genuine_model_message_holds_our_grids(parked_events):
    model = payloads(parked_events, "modelV2")[-1]
    for curve in (model.position, model.velocity, model.acceleration, model.orientation, model.orientationRate):
        np.testing.assert_allclose(list(curve.t), PLAN_TIMES_S, rtol=1e-6)
    assert (len(model.laneLineProbs), len(model.roadEdges), len(model.meta.desirePrediction)) == (4, 2, 32)
    np.testing.assert_allclose(list(model.laneLines[1].x), LINE_DISTANCES_M, rtol=1e-6)
    assert list(model.leadsV3[2].t) == list(LEAD_TIMES_S)
    assert model.leadsV3[2].probTime == 4
    assert sum(model.meta.desireState) == pytest.approx(1, abs=1e-3)
    assert payloads(parked_events, "cameraOdometry")[-1].roadTransformTrans[2] == pytest.approx(1.156, abs=1e-3)


def test_an_event_outlives_the_bytes_it_was_read_from():
    events = [decode_event(encode_event("carState", n, {"vEgo": float(n)}))[1] for n in range(200)]
    assert [event.carState.vEgo for event in events] == list(range(200))


def test_tags_and_enum_values_from_later_releases_read_as_unknown():
    data = bytearray(encode_event("deviceState", 1, {"deviceType": "mici"}))
    data[data.rindex(7)] = 99
    assert enum_name(decode_event(bytes(data))[1].deviceState.deviceType) == "unknown"
    data[24] = 250  # the union's tag
    assert decode_event(bytes(data))[0] is None


@pytest.mark.parametrize("data", [b"", b"hello", b"\xff" * 64, encode_event("carState", 1, {})[:-16]])
def test_what_is_not_an_event_is_refused(data):
    with pytest.raises(InputError):
        decode_event(data)


@pytest.mark.parametrize(("service", "port"), [("modelV2", 58537), ("carState", 9041), ("liveCalibration", 36768)])
def test_ports_are_those_of_openpilots_bridge(service, port):
    assert zmq_port(service) == port
