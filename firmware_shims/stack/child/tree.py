"""The checkout's modules and services, wherever its release keeps them and whatever it calls them."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

# In the order in which a frame's news passes through them.
PROCESSES = (
    "locationd.calibrationd",
    "locationd.locationd",
    "locationd.paramsd",
    "locationd.lagd",
    "locationd.torqued",
    "controls.radard",
    "controls.plannerd",
    "monitoring.dmonitoringd",
    "selfdrived.selfdrived",
    "controls.controlsd",
)

# Releases rename services, but keep their ordinals. The names here are those of 0.11.1.
_ORDINALS = {
    "roadCameraState": 2,
    "deviceState": 6,
    "radarState": 13,
    "liveCalibration": 19,
    "gpsLocation": 21,
    "carState": 22,
    "carControl": 23,
    "carParams": 69,
    "driverCameraState": 70,
    "wideRoadCameraState": 74,
    "managerState": 78,
    "peripheralState": 80,
    "pandaStates": 81,
    "driverStateV2": 92,
    "accelerometer": 98,
    "gyroscope": 99,
    "carOutput": 127,
    "selfdriveState": 130,
    "liveTracks": 131,
    "driverAssistance": 132,
    "liveDelay": 146,
}

_CEREAL = "openpilot.cereal" if find_spec("openpilot.cereal") else "cereal"

messaging: Any = import_module(f"{_CEREAL}.messaging")
Params: Any = import_module("openpilot.common.params").Params
interfaces: Any = import_module("opendbc.car.car_helpers").interfaces
VehicleModel: Any = import_module("opendbc.car.vehicle_model").VehicleModel
MAINS = {name.split(".")[1]: import_module(f"openpilot.selfdrive.{name}").main for name in PROCESSES}

_FIELDS = import_module(_CEREAL).log.Event.schema.node.struct.fields
_BY_ORDINAL = {field.ordinal.explicit: field.name for field in _FIELDS if field.ordinal.which() == "explicit"}
NAMES = {ours: _BY_ORDINAL[ordinal] for ours, ordinal in _ORDINALS.items()}


def new_event(service: str, payload: Any) -> bytes:
    """A valid event, stamped now."""
    event = messaging.new_message(None, valid=True)
    event.from_dict({NAMES[service]: payload})
    return event.to_bytes()
