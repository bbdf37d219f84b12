"""The localiser and the lens finder on generated drives, where all is known."""

from pathlib import Path

import numpy as np

from selfdrive_e2e.benchmarks.localiser.drift import drifts_by_stretch
from selfdrive_e2e.benchmarks.localiser.filming import RATE_HZ, Dashcam, drive_of, film, junctions
from selfdrive_e2e.benchmarks.localiser.running import localised, quiet
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_clip

SIZE, FOCAL_PX = (960, 540), 700.0
DRIVE_STEPS, JUNCTION_STEPS = 300, 440
# Focal length and straightness: pinholes of 119 and 69 degrees, and barrels of 116, 99 and 82.
LENSES = ((280.0, 1.0), (460.0, 0.3), (700.0, 1.0), (520.0, 0.5), (600.0, 0.8))


def report_drift(seeds: range, folder: Path) -> None:
    """The lens and the height are given, and the aim is found."""
    everything: list[float] = []
    for seed in seeds:
        episode, path = drive_of(seed, DRIVE_STEPS), folder / f"drive-{seed}.mp4"
        if not path.exists():
            film(path, episode, Dashcam(Camera.centred(*SIZE, FOCAL_PX)))
        run = localised(open_clip(path, Hints(FOCAL_PX, height_m=episode.rig.height_m), quiet))
        poses = episode.world_from_camera[episode.rendered]
        drifts = list(drifts_by_stretch(run.found, np.arange(len(poses)) / RATE_HZ, poses))
        everything += drifts
        shown = " ".join("unsure" if np.isnan(each) else f"{each:.1%}" for each in drifts)
        print(f"seed {seed}{_light(episode.scene.appearance.darkness)}, {run.real_times:.1f}x real time: {shown}")
    sure = [each for each in everything if not np.isnan(each)]
    print(f"{len(everything)} stretches of 100 m, {len(sure)} sure throughout")
    if sure:
        under = sum(each < 0.03 for each in sure)
        print(f"drift: median {np.median(sure):.1%}, worst {max(sure):.1%}; {under} under 3%")


def report_lenses(seeds: range, folder: Path) -> None:
    for seed in seeds:
        (focal_px, straightness), path = LENSES[seed % len(LENSES)], folder / f"junctions-{seed}.mp4"
        episode = junctions(drive_of(seed, 600), JUNCTION_STEPS)
        dashcam = Dashcam(Camera.centred(*SIZE, focal_px), straightness)
        if not path.exists():
            film(path, episode, dashcam)
        found = open_clip(path, Hints(pitch_deg=0.0, yaw_deg=0.0), quiet).assumptions["focal_px"]
        assert found.value is not None
        view_deg = 2 * np.degrees(dashcam.angles_rad(np.array(SIZE[0] / 2)))
        truth = f"seed {seed}{_light(episode.scene.appearance.darkness)}, {focal_px:.0f} px, {view_deg:.0f} deg"
        print(f"{truth}: {found.value / focal_px - 1:+.1%} ({found.source}; {found.note})")


def _light(darkness: float) -> str:
    return " (night)" * bool(darkness > 0.8)
