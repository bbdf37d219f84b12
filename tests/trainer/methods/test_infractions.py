import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Light, Surface, find_drives, open_drive
from selfdrive_e2e.drives.track import clips_of
from selfdrive_e2e.roadgen.generate import DriveSpec, render_clip
from selfdrive_e2e.trainer.methods.video2reward.infractions import infractions, rank_correlation
from selfdrive_e2e.trainer.teachers.rails.log import OFFSET, WorldLogs
from tests.bundles import NARROW, WIDE
from tests.trainer.logs import moment


def score(log):
    track = np.zeros((1, 16, 4))
    track[..., 0], track[..., 3] = log.speed_mps * np.linspace(0, 3, 16), log.speed_mps
    return infractions(log, track).score.item()


def test_each_infraction_costs_its_own_share():
    assert score(moment(10)) == score(moment(10, car=(20, 3.6, 0))) == 1
    assert score(moment(10, light=Light.GREEN, line_m=20)) == score(moment(0, light=Light.RED, line_m=8)) == 1
    assert score(moment(10, light=Light.RED, line_m=20)) == score(moment(0)) == pytest.approx(0.7)
    assert 0.42 < score(moment(10, car=(28, 0, 0))) < 0.6
    assert score(moment(10, offset_m=2)) == pytest.approx(0.4)
    assert score(moment(10, bend=0.01)) < 0.8  # straight on, in a bend


def test_rank_correlation_ignores_scale_and_shares_ties():
    values = np.array([3.0, 1, 2, 4])
    assert rank_correlation(values, values**3) == pytest.approx(1)
    assert rank_correlation(values, -values) == pytest.approx(-1)
    assert rank_correlation(values, np.array([1.0, 0, 0, 1])) == pytest.approx(2 / 5**0.5)
    assert np.isnan(rank_correlation(values, 0 * values))


def test_a_moments_log_foretells_the_later_frames_of_its_clip(traffic_drives):
    drives, errors_m, leads_m = [open_drive(path) for path in find_drives(traffic_drives)], [], []
    for drive in drives:
        logs = WorldLogs.of([drive])
        for clip in clips_of(drive):
            first, last = clip.frames[[0]], clip.frames[15]
            errors_m.append(
                infractions(logs[first], clip.track[None, :16]).offsets_m[0, -1] - logs.lane_state[last, OFFSET]
            )
            ahead_m = np.hypot(*np.diff(clip.track[:16, :2], axis=0).T).sum(keepdims=True)[None]
            gap_m = logs[first].lead(np.array([3.0]), ahead_m, np.zeros((1, 1)))[0].item()
            leads_m.append(gap_m + 1.8 - drive.arrays["leads"][last, 0, 0, 0])
    assert np.median(np.abs(errors_m)) < 0.06 and np.nanmedian(np.abs(leads_m)) < 0.3


def test_only_a_light_that_says_stop_is_marked_as_a_stop_lamp():
    spec = DriveSpec((NARROW, WIDE), 0, 12, 2, depth=False, encounter="light")
    frames = [frame for clip in range(spec.clips) for frame in render_clip(spec, 0, clip)]
    lights, surfaces = (np.array([frame[name] for frame in frames]) for name in ("light", "surface"))
    assert (lights == Light.GREEN).any()
    assert (surfaces[lights == Light.RED] == Surface.STOP_LAMP).any()
    assert not (surfaces[lights == Light.GREEN] == Surface.STOP_LAMP).any()
