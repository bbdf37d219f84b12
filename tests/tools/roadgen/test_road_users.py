"""Version 2's vehicles and people: how they are drawn, and what their lamps show."""

import math

import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Surface
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.bodies import Model, State, random_body, state_of
from selfdrive_e2e.roadgen.elements import Scenery
from selfdrive_e2e.roadgen.rig import Rig, Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import even_road
from selfdrive_e2e.roadgen.scene import Moment, Scene
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle

CAMERA = Camera(128, 128, 227.5, 63.5, 75.5)
ROAD = even_road(np.zeros(200), 3, 3.6)
MODELS = list(Model)[1:]


def shot_of(body, rear_m, weather="overcast", state=0):
    appearance = random_appearance(SceneRng("road users"), 0.0, weather)
    scene = Scene(ROAD, appearance, Scenery(), np.ones_like(ROAD.lines_d, bool))
    posed = body._replace(s=30 + rear_m + body.length / 2, glow=state)
    pose = Rig().world_from_camera(ROAD, 30.0, 0.0, (0, 0, 0))
    return scene.render(CAMERA, Sensor(), pose, Moment(30, vehicles=[posed], lead=0))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_body_is_drawn_where_its_labels_put_it(model):
    body = random_body(SceneRng(model.name, 2), model)
    shot = shot_of(body, 12)
    rows, columns = np.nonzero(shot.depth_m < 12.5 + body.length)
    depth_m = shot.depth_m[rows, columns]
    seen = (rows - CAMERA.cy) * depth_m / CAMERA.focal_px < Rig().height_m - 0.15  # above the road
    aside_m = ((columns - CAMERA.cx) * depth_m / CAMERA.focal_px)[seen]
    assert depth_m[seen].min() == pytest.approx(12, abs=0.2)
    assert np.ptp(aside_m) == pytest.approx(body.width, abs=0.35)
    assert (shot.surface == Surface.LEAD_VEHICLE).any()


@pytest.mark.parametrize("weather", ["sun", "night"])
@pytest.mark.parametrize("model", MODELS[:-2], ids=lambda model: model.name)
def test_brake_lights_outshine_tail_lights_at_forty_metres(model, weather):
    body = random_body(SceneRng(model.name, 2), model)
    unlit, tail, brake = (
        shot_of(body, 40, weather, state).i420[:128].astype(int) for state in (0, 1, State.LIGHTS_ON + State.BRAKING)
    )
    assert (brake - tail).max() > 12
    assert weather == "sun" or (tail - unlit).max() > 12


@pytest.mark.parametrize(
    ("speed_mps", "accel_mps2", "least", "most"), [(15, -3, 0.88, 0.98), (15, 0, 0.01, 0.08), (0, 0, 0.5, 0.8)]
)
def test_brake_lights_are_a_sign_and_no_proof(speed_mps, accel_mps2, least, most):
    rng = SceneRng("lamps", 2)
    states = [state_of(random_body(rng, Model.SUV), 1.0, speed_mps, accel_mps2, False) for _ in range(400)]
    assert least < np.mean([bool(state & State.BRAKING) for state in states]) < most


@pytest.mark.parametrize(
    ("along_mps", "aside_mps", "yaw"), [(10, 1, math.atan(0.1)), (-10, 0, math.pi), (0, -1, -math.pi / 2)]
)
def test_it_faces_the_way_it_goes(along_mps, aside_mps, yaw):
    time_s, body = np.arange(5) * STEP_S, random_body(SceneRng("yaw", 2), Model.VAN)
    vehicle = Vehicle(body, along_mps * time_s, aside_mps * time_s, np.full(5, along_mps), along_mps < 0)
    assert [vehicle.posed(step, False).yaw for step in (0, 4)] == pytest.approx([yaw, yaw])
