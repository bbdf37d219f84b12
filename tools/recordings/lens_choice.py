"""The lens behind plain footage: as given, else as its turns show it, else a guess that is said to be one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.footage import Assumption, Hints
from selfdrive_e2e.recordings.lens import Lens
from selfdrive_e2e.recordings.timing import Shot
from selfdrive_e2e.recordings.video import Warn

if TYPE_CHECKING:
    from selfdrive_e2e.recordings.localiser.lens_finder import FoundLens

DEFAULT_FIELD_OF_VIEW_DEG = 60.0
_ADVICE = "Speeds and distances may be far off, and confidence is never green. Give --fov-deg or --focal-px"


@dataclass(frozen=True)
class ChosenLens:
    focal: Assumption
    camera: Camera
    bend: Lens | None = None

    @property
    def known(self) -> bool:
        return self.focal.source not in ("default", "few_turns")

    def frame_of(self, shot: Shot) -> Frame:
        frame = shot.load().seen_by(self.camera, shot.number, shot.time_ns)
        return self.bend.straightened(frame) if self.bend else frame


def choose_lens(size: tuple[int, int], hints: Hints, runs: Iterable[Iterable[Shot]], warn: Warn) -> ChosenLens:
    """`runs` are read only if `hints` give no focal length."""
    given_px = hints.focal_px_for(size)
    guessed_px = round(max(size) / 2 / math.tan(math.radians(DEFAULT_FIELD_OF_VIEW_DEG / 2)), 1)
    camera = Camera.centred(*size, given_px or guessed_px)
    if hints.centre_px is not None:
        if not all(0 <= centre < side for centre, side in zip(hints.centre_px, size, strict=True)):
            raise InputError(f"--centre-px must lie inside the {size[0]}x{size[1]} picture")
        camera = replace(camera, cx=hints.centre_px[0], cy=hints.centre_px[1])
    if given_px:
        bend = Lens(camera, hints.distortion, hints.fisheye) if hints.fisheye or any(hints.distortion) else None
        note = "as given" if hints.fov_deg is None else f"from the given {hints.fov_deg:g} deg view"
        return ChosenLens(Assumption(given_px, "given", note), camera, bend)

    from selfdrive_e2e.recordings.localiser.lens_finder import find_lens  # SciPy is slow to import

    assumed = f"a {DEFAULT_FIELD_OF_VIEW_DEG:g} deg view along the long side is assumed"
    guess = ChosenLens(Assumption(guessed_px, "default", f"NOT KNOWN; {assumed} (--fov-deg)"), camera)
    found = find_lens(runs, guess.frame_of)
    if found is None:
        warn(f"THE LENS IS NOT KNOWN, as the footage turns too little: {assumed}. {_ADVICE}")
        return guess
    if not found.sure:
        warn(f"THE LENS IS KNOWN ONLY ROUGHLY, as the footage has few clear turns. {_ADVICE}")
    return _from_turns(found, camera)


def _from_turns(found: "FoundLens", guessed: Camera) -> ChosenLens:
    camera = replace(guessed, focal_px=round(guessed.focal_px * found.focal_factor, 1))
    note = f"from {found.windows} stretches that turn, standard error {found.focal_sigma:.1%}"
    note += f"; a {found.optics.field_of_view_deg:.0f} deg view"
    bend = None
    if found.bent:
        coefficients = tuple(round(k, 4) for k in found.optics.fisheye_coefficients())
        bend = Lens(camera, coefficients, fisheye=True)
        note += f", bent as by --fisheye --distortion {' '.join(f'{k:.4f}' for k in coefficients)}"
    focal = Assumption(camera.focal_px, "turns" if found.sure else "few_turns", note)
    return ChosenLens(focal, camera, bend)
