"""A drive under openpilot's own manager code, messaging and msgq: `genuine_manager.py CHECKOUT control|shadow`.

It is a script, because a process can hold only one msgq; `PYTHONPATH` names the checkout.
It prints what it saw as JSON. Only what needs the rest of
openpilot's build, or would report to a server, is stood in for.
"""

import importlib
import json
import signal
import sys
import time
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np

from selfdrive_e2e.firmware_shims.stored_params import param_path

ROOT, SHADOW = Path(sys.argv[1]), sys.argv[2] == "shadow"
WIDTH, HEIGHT, STRIDE = 1344, 760, 1408
CEREAL = "cereal" if (ROOT / "cereal").is_dir() else "openpilot.cereal"
MAX_FRAMES = 1200
OUTPUTS = ["modelV2", "drivingModelData", "cameraOdometry"]
RENAMED = {
    "liveCalibration": "extrinsicsCalibration",
    "liveDelay": "lateralDelay",
    "roadCameraState": "narrowRoadCameraState",
}


def stand_in_for_the_build():
    hardware = [f"{package}.hardware{module}" for package in ("system", "common") for module in ("", ".hw")]
    for name in ("common.params", "common.swaglog", "system.sentry", *hardware):
        sys.modules[f"openpilot.{name}"] = MagicMock()
    sys.modules["setproctitle"] = MagicMock()


def store_car_params():
    car_params = importlib.import_module(CEREAL).log.Event.new_message().init("carParams")
    car_params.steerActuatorDelay, car_params.longitudinalActuatorDelay = 0.125, 0.5
    path = param_path("CarParams")
    path.parent.mkdir(parents=True)
    path.write_bytes(car_params.as_reader().as_builder().to_bytes())


def start_camerad():
    from msgq.visionipc import VisionIpcServer

    server = VisionIpcServer("camerad")
    for stream in (0, 2):
        server.create_buffers_with_sizes(stream, 8, WIDTH, HEIGHT, STRIDE * HEIGHT * 3 // 2, STRIDE, STRIDE * HEIGHT)
    server.start_listener()
    return server


def car_events(frame_id, time_ns):
    events = {
        "carState": {"vEgo": 20.0},
        "carControl": {"latActive": True},
        "liveCalibration": {"calStatus": "calibrated", "rpyCalib": [0.0] * 3, "height": [1.2]},
        "liveDelay": {"lateralDelay": 0.25},
        "driverMonitoringState": {"isRHD": True},
        "roadCameraState": {"frameId": frame_id},
    }
    if SHADOW:
        events["modelV2"] = {"frameId": frame_id, "timestampEof": time_ns, "action": {"desiredCurvature": -0.001}}
    events |= {RENAMED[service]: fields for service, fields in events.items() if service in RENAMED}
    services = importlib.import_module(f"{CEREAL}.services").SERVICE_LIST
    return {service: fields for service, fields in events.items() if service in services}


def drive(process):
    """Until 20 valid answers have come, or as a shadow, 20 compared frames are on the disk."""
    log, messaging = importlib.import_module(CEREAL).log, importlib.import_module(f"{CEREAL}.messaging")
    camerad = start_camerad()
    car = messaging.PubMaster(list(car_events(0, 0)))
    consumers = messaging.SubMaster(OUTPUTS)
    answers = 0
    for frame_id in range(1, MAX_FRAMES):
        time_ns = 10**12 + frame_id * 50_000_000
        for service, fields in car_events(frame_id, time_ns).items():
            car.send(service, log.Event.new_message(logMonoTime=time_ns, **{service: fields}))
        pixels = np.full(STRIDE * HEIGHT * 3 // 2, 100 + frame_id % 50, np.uint8)
        for stream in (0, 2):
            camerad.send(stream, pixels, frame_id, time_ns, time_ns)
        time.sleep(0.05)
        consumers.update(0)
        if SHADOW:
            answers = sum(path.read_text().count('"ours":{"fault":""') for path in ROOT.parent.glob("*-shadow/*"))
        else:
            answers += consumers.updated["modelV2"] and consumers.valid["modelV2"]
        if answers >= 20 or not process.proc.is_alive():
            break
    return {service: consumers[service].to_dict() for service in OUTPUTS if consumers.seen[service]}


def main():
    stand_in_for_the_build()
    store_car_params()
    from openpilot.system.manager.process import ensure_running
    from openpilot.system.manager.process_config import managed_processes

    process = managed_processes["selfdrive_e2e_shadow" if SHADOW else "modeld"]
    offroad = ensure_running([process], False, None, None)
    ensure_running([process], True, None, None)
    try:
        seen = {"offroad": len(offroad), "messages": drive(process), "state": process.get_process_state_msg().to_dict()}
        seen["exit"] = process.stop()
    finally:
        process.stop(sig=signal.SIGKILL)
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
