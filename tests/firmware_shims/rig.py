"""A car that drives a daemon process, and a model whose published odometry shows what it was fed."""

from dataclasses import replace

import numpy as np
from onnx import helper, numpy_helper

from selfdrive_e2e.bundle import write_bundle
from selfdrive_e2e.firmware_shims.cameras import cameras_for_size
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.vehicle import VehicleState
from tests.bundles import build_graph

CAMERAS = cameras_for_size(1344, 760)
PERIOD_NS = 50_000_000
CRUISING = VehicleState(speed_mps=20.0)
CURVATURE, ACCELERATION = 2**-11, 0.5


def write_telltale_bundle(path):
    """trans = speed and both cameras' mean luma; rot = both delays and traffic side; wide = impulses left and right."""
    manifest, model = build_graph(curvature=CURVATURE, acceleration=ACCELERATION)
    shown = {
        "translation_mps": ["speed_mps", "narrow.mean", "wide.mean"],
        "rotation_rps": ["action_delay_s", "left_hand_traffic"],
        "wide_from_device_rad": ["impulses", "speed_mps"],
    }
    nodes = [node for node in model.graph.node if node.output[0] not in shown]
    nodes.append(helper.make_node("ReduceSum", ["lane_change_impulses", "slots"], ["impulses"], keepdims=0))
    nodes += [helper.make_node("Concat", inputs, [name], axis=1) for name, inputs in shown.items()]
    constants = [value for value in model.graph.initializer if value.name.removesuffix(".value") not in shown]
    constants.append(numpy_helper.from_array(np.array([1]), "slots"))
    graph = helper.make_graph(nodes, "telltale", model.graph.input, model.graph.output, constants)
    model = helper.make_model(graph, ir_version=model.ir_version, opset_imports=model.opset_import)
    write_bundle(path, manifest, model.SerializeToString())
    return path


def picture(camera, luma, frame_id=0, time_ns=0):
    y = np.broadcast_to(np.uint8(luma), (camera.height, camera.width))
    grey = np.broadcast_to(np.uint8(128), (camera.height // 2, camera.width // 2))
    return Frame(y, grey, grey, camera, frame_id, time_ns)


class Rig:
    """Keeps the car's frame count and its clock, which is decades ahead of this machine's."""

    def __init__(self, car, cameras=CAMERAS):
        self.car, self.daemon, self.cameras = car, car.daemon, cameras
        self.frame_id, self.time_ns = 0, 10**18

    def frames(self, narrow=100, wide=50, skew_ns=0):
        self.frame_id += 1
        self.time_ns += PERIOD_NS
        return FramePair(
            picture(self.cameras.narrow, narrow, self.frame_id, self.time_ns),
            self.cameras.wide and picture(self.cameras.wide, wide, self.frame_id + 1000, self.time_ns + skew_ns),
        )

    def drive(self, steps=8, pictures=None, **vehicle):
        """The last reply. Eight steps refill the model's past frame, and make stale whatever is not sent."""
        for _ in range(steps):
            reply = self.car.step(self.frames(**pictures or {}), replace(CRUISING, **vehicle))
        return reply

    def logged(self, text, since=0):
        """How often `text` is in the log after line `since`, once it is there at all."""
        self.daemon.wait_for_log(text, sum(text in line for line in self.daemon.log[:since]) + 1)
        return sum(text in line for line in self.daemon.log[since:])
