"""Record the scenarios of any suite that is not pinned yet: `python -m tests.tools.eval.pin`."""

import json
import zlib
from dataclasses import astuple
from operator import attrgetter
from pathlib import Path

import numpy as np

from selfdrive_e2e.eval.calibration.drives import COLD_STARTS, ColdStart
from selfdrive_e2e.eval.course import Course
from selfdrive_e2e.eval.damage.cases import SCENES
from selfdrive_e2e.eval.metadrive.maps import choose_map
from selfdrive_e2e.eval.openpilot.faults import FAULTS
from selfdrive_e2e.eval.openpilot.lane_departure import LANE_DEPARTURE
from selfdrive_e2e.eval.suites import ALL_SUITES, spread
from selfdrive_e2e.eval.world import Paced
from selfdrive_e2e.geometry import Camera
from tests.tools.roadgen.sketches import ROUNDING_LEVELS, moved, sketch, write_sketches

PINNED = Path(__file__).with_name("pinned")
SUITES = ALL_SUITES | {"calibration": COLD_STARTS, "lane_departure": LANE_DEPARTURE, "faults": FAULTS}
SUITES["damage"] = [scene.scenario for scene in SCENES]
CAMERAS = Camera(128, 64, 227.5, 63.5, 11.5), Camera(128, 64, 113.75, 63.5, 37.5)
PUBLISHED_SEED = 1000

# Fields are named, so that the generator may gain others. If those show in a suite's scenes, its frames move.
_ROAD = "curvature grade bank lines_d edges_d directions left_hand_traffic"
_APPEARANCE = """road verge verge_second foliage road_grain road_blotch road_streak road_cracks verge_grain
ragged_edge_m sky_top sky_horizon cloud cloud_cover skyline_rad skyline_roughness visibility_m sunlight ambient
sun_direction shadow_ds shadow_dd shadow_softness_m seed sun_glare wetness headlights headlight_range_m darkness"""
_SENSOR = """gain gamma black_level saturation vignette blur_px noise quantiser exposure_s bonnet_tan bonnet_curve
bonnet_colour bonnet_gloss reflection raindrops half_width_tan up_tan down_tan seed"""
_RIG = "height_m misalignment_rad wide_from_device_rad"
_MARK_COLUMNS, _RIBBON_COLUMNS, _PROP_COLUMNS = 18, 16, 13


def _fields(value, names):
    return [attrgetter(name)(value) for name in names.split()]


def _course_parts(course):
    scene, rig, signal = course.scene, course.rig, course.signal
    return {
        "road": _fields(scene.road, _ROAD),
        "appearance": _fields(scene.appearance, _APPEARANCE),
        "paint": [[mark[:_MARK_COLUMNS] for mark in scene.scenery.marks]],
        "furniture": [
            [ribbon[:_RIBBON_COLUMNS] for ribbon in scene.scenery.ribbons],
            [prop[:_PROP_COLUMNS] for prop in scene.scenery.props],
        ],
        "traffic": [part for one in course.traffic for part in (one.body[:_PROP_COLUMNS], one.s, one.d, one.speed_mps)]
        + (_fields(signal, "line_s lights heads lamp_m glow") if signal else []),
        "rig": _fields(rig, _RIG)
        + _fields(rig.narrow, _SENSOR)
        + _fields(rig.wide, _SENSOR)
        + [astuple(camera) for camera in course.cameras if camera],
    }


def _cold_start(start, seed):
    drive = start.build(seed)
    parts = _course_parts(Course(drive.scene, drive.rig, CAMERAS, drive.traffic))
    parts["car"] = [drive.world_from_device, drive.trip.speed_mps, drive.speedometer_gain]
    return parts, lambda: [drive.render(CAMERAS, step) for step in (0, 600)]


def _driven(entry, seed):
    """The car is pinned by how it answers the same commands, which shows its start, delay, gain and wind."""
    scenario = getattr(entry, "scenario", entry)
    world, answers = scenario.build(CAMERAS, seed), []
    built_in = getattr(world, "_steered", world)
    car, course = built_in.car, built_in.course
    start = course.rig.world_from_camera(car.road, car.s, car.d, (0, 0, 0)), car.s, car.speed_mps, 0
    for step in range(20):
        if isinstance(world, Paced):
            world.pace(-1.0, False)
        world.steer(1e-3 * np.cos(step))
        answers.append([car.s, car.d, car.speed_mps, 1e3 * car.curvature])
    timing = _fields(entry, "seconds start_s") if entry is not scenario else []
    parts = _course_parts(course) | {"car": [answers, built_in.lane, car.delay_s, scenario.steps, timing]}
    return parts, lambda: [course.render_from(*start), world.render(100)]


def _sketches(entry, seed, rendered):
    parts, render = (_cold_start if isinstance(entry, ColdStart) else _driven)(entry, seed)
    flat = {name: np.concatenate([[], *map(np.ravel, part)]) for name, part in parts.items()}
    sketches = {name: sketch(values, 1) for name, values in flat.items()}
    sketches["name"] = [zlib.crc32(entry.name.encode())]
    for number, pair in enumerate(render() if rendered else ()):
        frames = filter(None, (pair.narrow, pair.wide))
        sketches[f"frame {number}"] = sketch(np.concatenate([p.ravel() for f in frames for p in (f.y, f.u, f.v)]))
    return sketches


def sketches_of(suite, limit=None):
    """Every scenario at seed 0, some of them rendered, and a few at the seed that is published."""
    entries = SUITES[suite]
    rendered = spread(entries, max(4, len(entries) // 5))
    cases = [(entry, 0) for entry in entries] + [(entry, PUBLISHED_SEED) for entry in spread(entries, 3)]
    return {
        f"{entries.index(entry) + 1}, seed {seed}": _sketches(entry, seed, entry in rendered)
        for entry, seed in cases[:limit]
    }


def metadrive_maps():
    return {str(seed): list(astuple(choose_map(1 / 300, seed))) for seed in (0, 1, 2, PUBLISHED_SEED)}


def changes(suite, limit=None):
    """For each scenario that is not what it was, the parts that differ."""
    stored = dict(list(json.loads((PINNED / f"{suite}.json").read_text()).items())[:limit])
    now = sketches_of(suite, limit)
    found = {
        case: moved(stored.get(case, {}), now.get(case, {}), lambda part: ROUNDING_LEVELS if "frame" in part else 1e-6)
        for case in stored | now
    }
    return {case: parts for case, parts in found.items() if parts}


if __name__ == "__main__":
    PINNED.mkdir(exist_ok=True)
    for name in [*SUITES, "metadrive"]:
        if not (path := PINNED / f"{name}.json").exists():
            write_sketches(path, sketches_of(name) if name in SUITES else metadrive_maps())
