"""Lay a track's clock on a video's."""

from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.series import Floats
from selfdrive_e2e.recordings.telemetry.track import DAY_S, Track
from selfdrive_e2e.recordings.video import Warn

_SAME_S = 3.0  # how far a camera's clock and a receiver's may differ
_ZONES_S = np.arange(-24, 29) * 1800.0
_LONGEST_S = 7 * DAY_S  # a receiver without a fix may give 1980 as the date


@dataclass(frozen=True)
class Filmed:
    """What is known of the footage's time."""

    fps: float
    duration_s: float | None = None
    start_s: float | None = None  # by the camera's clock
    start_is_utc: bool = False


def video_times(track: Track, filmed: Filmed, offset_s: float, warn: Warn) -> Floats:
    """Each row's time since the first picture, or NaN."""
    times_s = np.where(np.abs(track.columns["time"]) < 1e19, track.columns["time"], np.nan)
    if np.isfinite(times_s).any() and track.clock == "wall":
        times_s[np.abs(times_s - np.nanquantile(times_s, 0.5, method="higher")) > _LONGEST_S] = np.nan
    known_s = times_s[np.isfinite(times_s)]
    if len(known_s) < 2:
        lacking = "a GPS fix" if "fix" in track.columns else "a time"
        raise InputError(f"{track.path} needs at least two rows with {lacking}")
    _check_order(known_s, track)
    start_s = 0.0 if track.clock == "video" else float(known_s.min())
    if track.clock == "wall" and not offset_s and filmed.duration_s:
        start_s += _lead_s(track, start_s, float(np.ptp(known_s)), filmed, warn)
    return times_s + offset_s - start_s


def _check_order(times_s: Floats, track: Track) -> None:
    """Rows may be in any order, but two recordings that each count from the start must not be shuffled together."""
    steps_s = np.diff(times_s)
    back = np.flatnonzero(steps_s < -_SAME_S)
    if len(back) <= len(steps_s) / 8:
        for place in back[:100]:
            before, after = times_s[: place + 1], times_s[place + 1 :][:3]
            if len(after) == 3 and ((after >= before.min()) & (after < before[-3:].min())).all():
                raise InputError(
                    f"the time in {track.path} starts again after {place + 1} rows: save each recording by itself"
                )


def _lead_s(track: Track, first_s: float, span_s: float, filmed: Filmed, warn: Warn) -> float:
    """How long the track had run at the first picture. The camera's time zone is whichever makes the two overlap."""
    duration_s = filmed.duration_s or 0.0
    spare_s = span_s - duration_s
    if abs(spare_s) <= _SAME_S:
        return 0.0
    leads_s = np.empty(0)
    if filmed.start_s is not None:
        leads_s = filmed.start_s - first_s - _ZONES_S
        if first_s < 2 * DAY_S:  # it has no dates
            leads_s = (leads_s + duration_s) % DAY_S - duration_s
        fits = (leads_s >= min(spare_s, 0) - _SAME_S) & (leads_s <= max(spare_s, 0) + _SAME_S)
        utc = fits & (_ZONES_S == 0) & filmed.start_is_utc
        leads_s = np.unique(leads_s[utc if utc.any() else fits].round(3))
    if (np.abs(leads_s) <= _SAME_S).any():
        return 0.0
    if len(leads_s) > 1:
        raise InputError(
            f"the video's place in {track.path} depends on the camera's time zone: give --motion-offset-s, "
            f"which by its clock is one of {', '.join(f'{-lead_s:.0f}' for lead_s in leads_s[:8])}"
        )
    if len(leads_s):
        warn(f"{track.path} is laid on the video by the camera's clock, as by --motion-offset-s {-leads_s[0]:.0f}")
        return float(leads_s[0])
    warn(
        f"{track.path} lasts {span_s:.0f} s and the footage {duration_s:.0f} s, and no clock ties them together: "
        "they are taken to start at once (--motion-offset-s)"
    )
    return 0.0
