"""The localiser, the lens finder and the aim on real footage."""

import resource
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from selfdrive_e2e.benchmarks.localiser.drift import drift, driven_m
from selfdrive_e2e.benchmarks.localiser.running import localised, quiet
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Calibration
from selfdrive_e2e.recordings.assumptions import calibration_with
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.data_sets import kitti_odometry
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.images import ImageSequence
from selfdrive_e2e.recordings.localiser.localise import localise
from selfdrive_e2e.recordings.posed import PosedFootage
from selfdrive_e2e.recordings.reader import open_clip

COMMA_FOCAL_PX = 722.0
_MOVING_MPS = 2.0


def report_kitti(folder: Path) -> None:
    """With the data set's lens and height. Then the lens is sought, as if it were not known."""
    posed = kitti_odometry.open_sequence(folder, Hints(), quiet)
    assert isinstance(posed, PosedFootage)
    capture = posed.capture
    assert isinstance(capture.pictures, ImageSequence)
    clip = kitti_odometry.clip_without_poses(capture.pictures, capture.files, capture.camera, "", Hints(), quiet)
    poses = kitti_odometry.read_matrices(folder / "poses.txt")
    poses[:, :, :3] = poses[:, :, :3] @ VIEW_FROM_DEVICE
    run = localised(clip)
    error = drift(run.found, capture.times_s - capture.times_s[0], poses)
    print(
        f"{folder.name}: {error:.1%} drift over {driven_m(poses)[-1]:.0f} m, sure of {run.found.sure_share:.0%}, "
        f"{run.real_times:.1f}x real time"
    )
    found = Clip(capture.pictures, capture.files, Hints(pitch_deg=0.0, yaw_deg=0.0), quiet).assumptions["focal_px"]
    assert found.value is not None
    print(
        f"{folder.name}: focal length {found.value / capture.camera.focal_px - 1:+.1%} ({found.source}; {found.note})"
    )


def report_wheel(video: Path) -> None:
    """With no flag, so the lens and the aim are found too."""
    clip = open_clip(video, Hints(), quiet)
    assert clip.motion is not None
    run, name = localised(clip), f"{video.parent.parent.name}/{video.parent.name}"
    found, wheel_rad = run.found, clip.motion.wheel_angle_rad.at(run.found.times_s)[:, 0]
    speeds_mps = np.linalg.norm(found.velocity_mps, axis=1)
    used = found.sure & (speeds_mps > _MOVING_MPS) & np.isfinite(wheel_rad)
    correlation = np.corrcoef(found.rotation_rps[used, 2] / speeds_mps[used], wheel_rad[used])[0, 1]
    print(f"{name}: {clip.assumptions['focal_px'].value:.0f} px, {clip.assumptions['focal_px'].note}")
    print(
        f"{name}: curvature correlates with the wheel at {correlation:.3f}, sure of {found.sure_share:.0%}, "
        f"{run.real_times:.1f}x real time"
    )


def report_memory(video: Path, focal_px: float) -> None:
    """Run it first: the process's peak never falls."""
    clip, peaks_mb = open_clip(video, Hints(focal_px), quiet), []

    def frames() -> Iterator[Frame]:
        for shot in clip.shots():
            peaks_mb.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
            yield clip.frame_of(shot)

    localise(frames(), calibration_with(clip.assumptions, Calibration()).rpy_rad, None)
    end_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    early_mb = peaks_mb[len(peaks_mb) // 5]
    print(f"peak memory: {early_mb:.0f} MB after a fifth of {video.parent.name}, {end_mb:.0f} MB after all of it")


def report_aims(folder: Path) -> None:
    for video in sorted(folder.glob("*.mp4")):
        found = open_clip(video, Hints(COMMA_FOCAL_PX), quiet).assumptions
        pitch, yaw = found["pitch_deg"], found["yaw_deg"]
        print(f"{folder.name}/{video.name}: pitch {pitch.value:+.1f}, yaw {yaw.value:+.1f} deg ({pitch.source})")
