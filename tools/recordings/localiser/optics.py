"""Which way each pixel looks, for a lens that may bend straight lines."""

from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.localiser.tracking import Array

LENS_TERMS = 3
PINHOLE = np.zeros(LENS_TERMS)


@dataclass(frozen=True, eq=False)
class Optics:
    """`camera`, corrected by `terms`: the log of a factor on its focal length, and two of radial distortion.

    This is the division model, with the radius measured in half diagonals. It covers a pinhole and a fisheye alike.
    """

    camera: Camera
    terms: Array

    @property
    def focal_px(self) -> float:
        return self.camera.focal_px * float(np.exp(self.terms[0]))

    @property
    def half_diagonal_px(self) -> float:
        return float(np.hypot(self.camera.width, self.camera.height)) / 2

    @property
    def field_of_view_deg(self) -> float:
        """Along the long side."""
        return 2 * float(np.degrees(self.angles_rad(np.array([max(self.camera.width, self.camera.height) / 2]))[0]))

    def angles_rad(self, radii_px: Array) -> Array:
        """From the axis."""
        rays = self._rays(np.column_stack([self.camera.cx + radii_px, np.full(len(radii_px), self.camera.cy)]))
        return np.asarray(np.arctan2(radii_px, rays[:, 2]))

    def fisheye_coefficients(self) -> list[float]:
        """The same lens as k1 to k4 of OpenCV's fisheye model, as far out as a straightened picture reaches."""
        radii_px = np.linspace(0.02, 1.3, 200) * self.half_diagonal_px
        angles_rad = self.angles_rad(radii_px)
        seen = np.logical_and.accumulate(angles_rad <= np.arctan(self.half_diagonal_px / self.focal_px))
        radii, angles_rad = radii_px[seen] / self.focal_px, angles_rad[seen]
        powers = angles_rad[:, None] ** np.array([3, 5, 7, 9])
        return [float(k) for k in np.linalg.lstsq(powers, radii - angles_rad, rcond=1e-4)[0]]

    def bearings(self, pixels: Array) -> Array:
        return unit(self._rays(pixels))

    def pixels_per_radian(self, pixels: Array) -> Array:
        """(..., 2, 3): how far a pixel moves as its bearing does."""
        rays = self._rays(pixels)
        squared = (rays[..., :2] ** 2).sum(axis=-1, keepdims=True) / self.half_diagonal_px**2
        slope = self.focal_px * (self.terms[1] + 2 * self.terms[2] * squared) * 2 / self.half_diagonal_px**2
        # The surface of rays is z(x, y). A bearing's change is carried along the ray onto it.
        normal = np.concatenate([-slope * rays[..., :2], np.ones_like(slope)], axis=-1)
        along = rays[..., :2, None] * (normal / (normal * rays).sum(axis=-1, keepdims=True))[..., None, :]
        return np.asarray((np.eye(2, 3) - along) * np.linalg.norm(rays, axis=-1)[..., None, None])

    def _rays(self, pixels: Array) -> Array:
        offsets = pixels - (self.camera.cx, self.camera.cy)
        squared = (offsets**2).sum(axis=-1, keepdims=True) / self.half_diagonal_px**2
        forward = self.focal_px * (1 + self.terms[1] * squared + self.terms[2] * squared**2)
        return np.concatenate([offsets, forward], axis=-1)


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True)))


def road_axes(travel: Array) -> Array:
    """Rows: right, down and forward of a road that lies along `travel`, under a camera that is not rolled."""
    forward = unit(travel)
    down = unit(np.cross(forward, [1.0, 0.0, 0.0]))
    return np.array([np.cross(down, forward), down, forward])
