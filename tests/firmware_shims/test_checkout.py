import random
from pathlib import Path

import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.checkout import release_of
from selfdrive_e2e.firmware_shims.service_list import read_service_list
from tests.firmware_shims.trees import RENAMED_IN_0_11_2, edit, write_files, write_later_tree, write_tree

LOG, SERVICES = "cereal/log.capnp", "cereal/services.py"


def own_msgq(root, files):
    (root / "msgq").unlink(missing_ok=True)
    write_files(root / "msgq", {"__init__.py": "", **files})


def test_a_later_tree_tells_its_layout_names_and_rings_whatever_its_number(tmp_path, monkeypatch):
    monkeypatch.delenv("OPENPILOT_PREFIX", raising=False)
    write_later_tree(tmp_path, "2027.004.001-dev", modelV2="drivingModel", livePose="deviceMotion")
    edit(tmp_path / "openpilot" / SERVICES, "'carState': (True, 20.)", "'carState': (True, 20., 1, 2 << 20)")
    edit(tmp_path / "openpilot" / SERVICES, "{'", "{'deviceMotion': (True, 20.), '")
    streams = "class T:\n  VISION_STREAM_WIDE_ROAD = 1\n  VISION_STREAM_NARROW_ROAD = 5\n"
    write_files(tmp_path, {"openpilot/cereal/visionipc.py": streams})
    found = release_of(tmp_path)
    assert (found.version, found.root, found.package_root) == ("2027.004.001-dev", tmp_path, tmp_path / "openpilot")
    assert found.renamed == RENAMED_IN_0_11_2 | {"modelV2": "drivingModel", "livePose": "deviceMotion"}
    assert [found.ring_bytes(name) for name in ("carState", "liveDelay", "modelV2")] == [2097152, 256000, 10485760]
    assert found.ring_path("liveCalibration") == Path("/dev/shm/msgq_extrinsicsCalibration")
    assert (found.streams, found.live_delay, found.action_accel, found.bridge_fault) == ((5, 1), True, True, "")


def test_an_old_tree_is_known_by_what_it_lacks(tmp_path):
    write_tree(tmp_path, "0.11.1", sized_rings=False, without=["liveDelay"])
    edit(tmp_path / LOG, "  desiredAcceleration @1 :Float32;\n  shouldStop @2 :Bool;\n", "")
    header = "enum T {\n  VISION_STREAM_DRIVER,\n  VISION_STREAM_ROAD,\n  VISION_STREAM_WIDE_ROAD,\n};"
    files = {"msgq.h": "#define DEFAULT_SEGMENT_SIZE (4 * 1024 * 1024)", "msgq.cc": 'path = "/dev/shm/fork_";'}
    own_msgq(tmp_path, files | {"visionipc/visionbuf.h": header})
    found = release_of(tmp_path)
    assert (found.package_root, found.live_delay, found.action_accel) == (tmp_path, False, False)
    assert (found.sized_rings, found.ring_bytes("carState"), found.ring_prefix) == (False, 4194304, "fork_")
    assert (found.streams, "liveDelay" in found.subscribed) == ((1, 2), False)


def test_what_releases_and_forks_do_without_moving_anything_is_accepted(tmp_path):
    log = write_tree(tmp_path) / LOG
    (tmp_path / "common/version.h").unlink()
    edit(log, "vEgo @0", "speed @0")
    edit(log, "rightBlindspot @21 :Bool;", "deprecated :group { rightBlindspot @21 :Bool; }")
    edit(log, "engagedProb @0", "engagedProbDEPRECATED @0")
    edit(log, "action @26 :Action;", "action @26 :Action; big @27 :Bool;")
    edit(log, "skip150 @150 :Void;", "skip150 @150 :Void; forkState @152 :Text;")
    edit(log, "driverMonitoringState @71", "driverMonitoringStateDEPRECATED @71")
    edit(log, "driverMonitoringStateV2 @151", "driverMonitoringState @151")
    found = release_of(tmp_path)
    assert (found.version, found.renamed, found.bridge_fault) == ("unknown", {}, "")


def test_a_fork_that_took_the_ordinal_of_the_steering_delay_does_without_it(tmp_path):
    write_tree(tmp_path, renamed={"liveDelay": "forkPlan", "lateralDelay": "speedLimit"})
    assert "liveDelay" not in release_of(tmp_path).subscribed


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ([(SERVICES, "'liveCalibration'", "'other'")], "no service liveCalibration, under any name"),
        ([(LOG, "carState @22", "carState @24"), (LOG, "skip24 @24", "skip24 @22")], "carState has ordinal 24, not 22"),
        ([(LOG, "leftBlinker @7", "leftBlinker @8"), (LOG, "rightBlinker @8", "rightBlinker @7")], "Blinker has moved"),
        ([(LOG, "skip145 @", "lateralDelay @"), (SERVICES, "'liveDelay'", "'lateralDelay'")], "ordinal 145, not 146"),
        ([(LOG, "vEgo @0 :Float32", "vEgo @0 :Int32")], "carState.vEgo is int32, not float32"),
        ([(LOG, "vEgo @0", "vEgoDEPRECATED @0")], "carState.vEgo is deprecated"),
        ([(LOG, "a @9 :List(Float32)", "a @9 :List(Float64)")], "modelV2.leadsV3.a is list of float64"),
        ([(LOG, "left @1; right @2", "left @2; right @1")], "laneChangeDirection has another number for left"),
        ([(LOG, "valid @67 :Bool = true", "valid @67 :Bool")], "Event.valid has another default"),
        ([(LOG, "desiredAcceleration @1", "forkTorque @1")], "forkTorque is in the place of desiredAcceleration"),
        ([(LOG, "gasPressProbs @7 :List(Float32);", "")], "gasPressProbs is missing"),
        ([(LOG, "lateralDelay @0 :Float32", "lateralDelay @0 :Float64")], "liveDelay.lateralDelay is float64"),
        ([(LOG, "skip3 @3 :Void;", ""), (LOG, "  valid @67", "  extra @3 :Void; valid @67")], "another tag"),
        ([(SERVICES, "QueueSize.BIG", "size()")], "gives modelV2 no ring size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_real_mismatch_is_refused_by_name_even_under_a_known_number(tmp_path, edits, message):
    write_tree(tmp_path, "0.11.1")
    for name, old, new in edits:
        edit(tmp_path / name, old, new)
    with pytest.raises(InputError, match=f"openpilot 0.11.1 in .* does not match.*{message}"):
        release_of(tmp_path)


@pytest.mark.parametrize(
    ("files", "without", "message"),
    [
        ({"cereal/messaging/msgq_to_zmq.cc": "connect(name);"}, [], "shrinks the rings"),
        ({"cereal/messaging/bridge_zmq.cc": "8023 + std::hash(name)"}, [], "hash of its name"),
        ({}, ["roadEncodeData"], "no service roadEncodeData"),
    ],
)
def test_what_only_a_companion_needs_does_not_refuse_the_tree(tmp_path, files, without, message):
    write_files(write_tree(tmp_path, without=without), files)
    assert message in release_of(tmp_path).bridge_fault


def test_the_cars_schema_is_found_in_the_submodule(tmp_path):
    log = write_later_tree(tmp_path) / "openpilot" / LOG
    edit(log, "carControl @23 :CarControl", 'carControl @23 :import "/car.capnp".CarControl')
    with pytest.raises(InputError, match="fetch its opendbc submodule"):
        release_of(tmp_path)
    car = "@0x9d2f3a1b5c7e8f01; struct CarControl { latActive @0 :Bool; b @1 :Bool; enabled @2 :Bool; }"
    write_files(tmp_path / "opendbc_repo/opendbc", {"__init__.py": "", "car/car.capnp": car})
    with pytest.raises(InputError, match=r"carControl\.latActive has moved"):
        release_of(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (SERVICES, b"def (", "not Python"),
        (SERVICES, b"(" * 5000, "not Python"),
        (SERVICES, b"#" * 2**21, "is over"),
        (LOG, b"@0x9d2f3a1b5c7e8f01; struct Event {", "not a schema.*Parse error"),
        (LOG, b"@0x9d2f3a1b5c7e8f01; struct Other {}", "no struct Event"),
        (LOG, b"@0x9d2f3a1b5c7e8f01; struct Event { a @0 :" + b"List(" * 10**5, "not a schema"),
        ("cereal/visionipc.py", b"VISION_STREAM_FRONT = 0", "no stream for the narrow road camera"),
    ],
    ids=range(7),
)
def test_a_checkout_that_cannot_be_read_is_refused(tmp_path, name, content, message):
    (write_tree(tmp_path) / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        release_of(tmp_path)


def test_a_folder_beside_the_checkouts_root_is_refused(tmp_path):
    write_files(write_later_tree(tmp_path), {"launch_env.sh": "", "openpilot/__init__.py": ""})
    with pytest.raises(InputError, match=f"inside a checkout: give {tmp_path}$"):
        release_of(tmp_path / "openpilot")
    with pytest.raises(InputError, match="not an openpilot checkout"):
        release_of(tmp_path / "openpilot/system")


def test_a_ring_size_is_what_python_would_make_of_it_or_unknown(tmp_path):
    rng = random.Random(0)

    def expression(depth):
        if not depth or rng.random() < 0.3:
            return rng.choice(["2", "3", "10", "KIB"])
        return f"({expression(depth - 1)} {rng.choice(['*', '+', '<<'])} {expression(0)})"

    sizes = [expression(3) for _ in range(200)]
    rows = "".join(f"rows['s{n}'] = (True, 1., 1, {size})\n" for n, size in enumerate([*sizes, "9**9**9**9", "-1"]))
    (tmp_path / "services.py").write_text(f"KIB: int = 2**10\n{rows}")
    expected = [size if (size := eval(text, {"KIB": 1024})) <= 2**31 else None for text in sizes]
    assert list(read_service_list(tmp_path / "services.py").ring_sizes.values()) == [*expected, None, None]
