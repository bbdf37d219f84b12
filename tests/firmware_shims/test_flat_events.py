"""Whatever the quick reader accepts, it reads as Cap'n Proto's own library does."""

import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.flat_events import FLAT_SERVICES, read_flat_event
from selfdrive_e2e.firmware_shims.schema import Event, decode_event, encode_event, enum_name
from selfdrive_e2e.firmware_shims.vehicle_tracker import VehicleTracker

CALIBRATION = {"rpyCalib": [0.0, 0.02, -0.01], "wideFromDeviceEuler": [0.01] * 3, "height": [1.3], "calStatus": 1}


def assert_read_alike(data):
    service, time_ns, valid, payload = read_flat_event(data)
    name, event = decode_event(data)
    assert (service, time_ns, valid) == (name, event.logMonoTime, event.valid)
    assert vars(payload).keys() == {f for f in getattr(event, name).schema.fieldnames if not f.startswith("pad")}
    for field, value in vars(payload).items():
        expected = getattr(getattr(event, name), field)
        expected = {list: list, str: enum_name}.get(type(value), lambda same: same)(expected)
        assert repr(value) == repr(expected), field


@pytest.mark.parametrize("service", FLAT_SERVICES)
def test_changed_and_cut_events_are_read_alike_or_left_to_the_library(service):
    rng = np.random.default_rng(0)
    whole = encode_event(service, 2**60 + 1, CALIBRATION if service == "liveCalibration" else {})
    assert_read_alike(whole)
    assert all(read_flat_event(whole[:size]) is None for size in range(len(whole)))
    read = 0
    for _ in range(600):
        data = np.frombuffer(whole, np.uint8).copy()
        places = rng.integers(0, len(data), rng.integers(1, 12))
        data[places] = rng.integers(0, rng.choice([4, 256]), len(places))
        if read_flat_event(data.tobytes()):
            assert_read_alike(data.tobytes())
            read += 1
    assert 30 < read < 600


def test_the_tracker_still_takes_what_the_quick_reader_leaves():
    event = Event.new_message(num_first_segment_words=4, logMonoTime=5, liveCalibration=CALIBRATION)
    tracker, scattered = VehicleTracker(), event.to_bytes()
    assert read_flat_event(scattered) is None
    tracker.update_from_bytes(scattered)
    assert tracker.state(5).calibration.height_m == pytest.approx(1.3)
    with pytest.raises(InputError):
        tracker.update_from_bytes(scattered[:-8])
