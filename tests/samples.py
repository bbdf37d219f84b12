"""Generated twins of the real samples, in the same formats and layout, so that any clone can run their tests."""

import bz2
from dataclasses import replace
from fractions import Fraction

import av
import cv2
import numpy as np

from selfdrive_e2e.eval.course import Course
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.recordings.picture import bgr_from_frame
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.elements import Prop, PropKind, Scenery
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.roadgen.rig import Rig, Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Setting, even_road
from selfdrive_e2e.roadgen.scene import Scene, furnish
from tests.tools.replay.scenes import write_video

HIGHWAY_FRAMES, PARKED_FRAMES, COMMA2K19_FRAMES = 45, 60, 240
_START_S = 30.0


def _scene(name, setting=Setting.MOTORWAY, props=()):
    """Three straight lanes by day, which later generators leave as they are."""
    rng, road = SceneRng(f"sample {name}", version=1), replace(even_road(np.zeros(500), 3, 3.6), setting=setting)
    appearance = random_appearance(rng, 0.0, "overcast")
    return furnish(rng, road, appearance, (_START_S, 120), well_kept=True, extra=Scenery(props=list(props)))


def _car(rear_m, d):
    return Prop(PropKind.CAR, _START_S + rear_m + 2.2, d, 0, 4.4, 1.8, 1.5, 0, 0.6, 0.6, 0.65, round(rear_m))


def _drive(scene, rig, camera, distances_m):
    """The poses and BGR pictures of a camera that goes down the middle lane."""
    s = _START_S + np.asarray(distances_m, float)
    poses, course = rig.world_from_camera(scene.road, s, 0 * s, (0, 0, 0)), Course(scene, rig, (camera, None))
    frames = (course.render_from(pose, s[step], 0.0, step).narrow for step, pose in enumerate(poses))
    return poses, [bgr_from_frame(frame, (camera.width, camera.height)) for frame in frames]


def highway(folder):
    """25 m/s at 25 fps, through the lens that is assumed of an unknown camera. The sound is the first stream."""
    rig = Rig(misalignment_rad=(0.0, -0.02, 0.01), narrow=Sensor(noise=1.0))
    _, pictures = _drive(_scene("highway"), rig, Camera.centred(480, 272, 416.0), range(HIGHWAY_FRAMES))
    with av.open(str(folder / "solidWhiteRight.mp4"), "w") as container:
        sound = container.add_stream("aac", rate=8000, layout="mono")
        video = container.add_stream("libx264", rate=25, options={"crf": "12", "preset": "ultrafast"})
        video.width, video.height = 480, 272
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 320 * HIGHWAY_FRAMES), np.float32), "fltp", "mono")
        silence.sample_rate, silence.time_base, silence.pts = 8000, Fraction(1, 8000), 0
        container.mux([*sound.encode(silence), *sound.encode(None)])
        for picture in pictures:
            container.mux(video.encode(av.VideoFrame.from_ndarray(picture, "bgr24")))
        container.mux(video.encode(None))


def parked_route(folder):
    """A car that faces a wall. Its qlog has a tenth of the car's states, and events that only a fork knows."""
    segment, bare = folder / "00000001--0123456789--0", _scene("parked")
    segment.mkdir()
    wall = Prop(PropKind.BLOCK, _START_S + 4, 0, 0, 2, 30, 6, 0, 0.6, 0.5, 0.4, 1)
    scene = Scene(bare.road, bare.appearance, Scenery(props=[wall]), bare.painted)
    _, (still,) = _drive(scene, Rig(), Camera.centred(264, 164, 2648 * 264 / 1928), [0])
    noise = np.random.RandomState(0).normal(0, 1, (PARKED_FRAMES, *still.shape))
    write_video(segment / "qcamera.ts", np.clip(still + noise, 0, 255).astype(np.uint8))

    forks = bytearray(encode_event("deviceState", 1, {}))
    forks[24] = 250  # the union's tag
    line = {"x": LINE_DISTANCES_M.tolist(), "y": [0.0] * 33, "z": [1.2] * 33}
    model = {"laneLines": [line] * 4, "laneLineProbs": [0.01] * 4, "roadEdges": [line] * 2, "roadEdgeStds": [5.0] * 2}
    at_rest = {"velocityDevice": {"valid": True}, "angularVelocityDevice": {"valid": True}}
    events = []
    for place in range(PARKED_FRAMES):
        time_ns, frame_id = 27 * 10**9 + place * 50_000_000, place + 2
        index = {"frameId": frame_id, "segmentId": place, "timestampSof": time_ns}
        services = {"roadEncodeIdx": index, "qRoadEncodeIdx": index}
        services |= {"carState": {"vEgo": 0.0, "gearShifter": "park"}} if place % 2 == 0 else {}
        services |= {"livePose": at_rest} if place % 4 == 0 else {}
        if place % 20 == 0:
            services["roadCameraState"] = {"sensor": "ox03c10", "frameId": frame_id}
            services["liveCalibration"] = {"calStatus": "calibrated", "rpyCalib": [0.0, 0.0, 0.0], "height": [1.22]}
            services["modelV2"] = model | {"frameId": frame_id}
        events += [*(encode_event(name, time_ns, fields) for name, fields in services.items()), bytes(forks)]
    (segment / "qlog.bz2").write_bytes(bz2.compress(b"".join(events)))


def kitti(folder):
    """12 m/s down a street with parked cars, in grey at 10 Hz, from a camera that is a little askew."""
    camera, rig = Camera(496, 152, 288.0, 243.0, 74.0), Rig(height_m=1.65, misalignment_rad=(0.0, 0.015, -0.02))
    parked = [_car(rear_m, side * 3.8) for rear_m in range(8, 110, 13) for side in (-1, 1)]
    poses, pictures = _drive(_scene("kitti", Setting.URBAN, parked), rig, camera, 1.2 * np.arange(51))
    (folder / "image_0").mkdir()
    for number, picture in enumerate(pictures):
        cv2.imwrite(str(folder / "image_0" / f"{number:06d}.png"), cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY))
    view_from_device = np.eye(4)
    view_from_device[:3, :3] = VIEW_FROM_DEVICE
    first_from_view = view_from_device @ np.linalg.inv(poses[0]) @ poses @ view_from_device.T
    np.savetxt(folder / "poses.txt", first_from_view[:, :3].reshape(-1, 12))
    np.savetxt(folder / "calib.txt", [np.c_[camera.intrinsics, np.zeros(3)].ravel()] * 2)


def comma2k19(folder):
    """Poses on the globe that are integrated from the CAN speed and the gyro, and one picture of a lead."""
    times_s = np.arange(COMMA2K19_FRAMES) / 20

    def speed_mps(at_s):
        return 17 + 2 * np.sin(at_s / 3)

    def gyro_rps(at_s):
        return 0.015 * np.sin(np.multiply.outer(at_s, [1.7, 2.3, 0.9]) + np.array([0, 1, 2]))

    forward = cv2.Rodrigues(np.array([0.0, 0.05, -0.02]))[0][:, 0]  # the way the car goes, in the device's axes
    ecef_m, ecef_from_device = [np.array([-2712470.0, -4262442.0, 3879912.0])], [cv2.Rodrigues(np.ones(3))[0]]
    for middle_s in times_s[1:] - 0.025:
        half_turn = cv2.Rodrigues(gyro_rps(middle_s) * 0.025)[0]
        ecef_m.append(ecef_m[-1] + ecef_from_device[-1] @ half_turn @ forward * speed_mps(middle_s) * 0.05)
        ecef_from_device.append(ecef_from_device[-1] @ half_turn @ half_turn)
    turns = np.array([cv2.Rodrigues(rotation)[0].ravel() for rotation in ecef_from_device])
    angles = np.linalg.norm(turns, axis=1, keepdims=True)
    arrays = {
        "global_pose/frame_times": 46000 + times_s,
        "global_pose/frame_positions": ecef_m,
        "global_pose/frame_orientations": np.c_[np.cos(angles / 2), np.sin(angles / 2) * turns / angles],
        "processed_log/CAN/speed/t": 46000 + times_s,
        "processed_log/CAN/speed/value": speed_mps(times_s)[:, None],
        "processed_log/IMU/gyro/t": 46000 + times_s,
        "processed_log/IMU/gyro/value": gyro_rps(times_s),
        "processed_log/CAN/radar/value": [[20 - BONNET_M, 0.0], [12 - BONNET_M, 3.6]],
    }
    for name, array in arrays.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            np.save(file, array)
    scene = _scene("comma2k19", props=[_car(20, 0.0), _car(12, 3.6)])
    cv2.imwrite(str(folder / "preview.png"), _drive(scene, Rig(), Camera.centred(1164, 876, 910.0), [0])[1][0][:874])


class Samples:
    """`samples / "kitti/poses.txt"` is a path. Each generated sample is written when it is first asked for."""

    def __init__(self, folder, *, real):
        self.folder, self.real = folder, real

    def __truediv__(self, path):
        sample = self.folder / path.partition("/")[0]
        if not self.real and not sample.exists():
            sample.mkdir()
            _WRITERS[sample.name](sample)
        return self.folder / path


_WRITERS = {"highway": highway, "parked-route": parked_route, "kitti": kitti, "comma2k19": comma2k19}
