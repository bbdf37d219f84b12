"""What import estimates from a drive's pictures: lane lines, leads and depth."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.drives.importing.curation import Curation
from selfdrive_e2e.drives.importing.depth import estimate_depth
from selfdrive_e2e.drives.importing.depth_model import DepthModel
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.importing.teacher import Viewing, taught
from selfdrive_e2e.drives.labelling.between import filled_in
from selfdrive_e2e.drives.labelling.detector import load_detector
from selfdrive_e2e.drives.labelling.labeller import Labelled, label_frames
from selfdrive_e2e.drives.labelling.surface import surface_labels
from selfdrive_e2e.drives.labelling.view import Views
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M
from selfdrive_e2e.recordings.video import Warn

_USUAL_SCALES = (0.85, 1.18)


@dataclass(frozen=True)
class Estimator:
    recording: Recording
    cameras: Cameras
    detector: Path | None
    wants_depth: bool
    depth_model: DepthModel | None
    warn: Warn
    curation: Curation
    viewing: Viewing | None = None  # a teacher's

    @property
    def provenance(self) -> dict[str, Any]:
        if not self.recording.needs_labels:
            return {"depth": self._depth}
        kinds = {"lanes": True, "leads": self.detector, "depth": self._depth}
        return {
            "depth": self._depth,
            "model-labelled": [kind for kind, made in kinds.items() if made],
            "detector": self.detector and self.detector.name,
        }

    def arrays(self, known: Mapping[str, Array], views: Views | None) -> dict[str, Array]:
        """One drive's `known` arrays, with all that is estimated and declared."""
        height_m, arrays, boards = self.recording.height_m or DEFAULT_HEIGHT_M, dict(known), None
        if views:
            labelled = self._labelled(known, views, height_m)
            arrays, boards = arrays | labelled.arrays, labelled.boards
        if self.viewing:
            arrays = taught(arrays, self.viewing.labels(known))
        if self._depth:
            arrays |= estimate_depth(arrays, self.cameras, height_m, self.depth_model, boards=boards)
        arrays = self.curation.labels(arrays)
        if boards is None or "surface" in self.curation.without:
            return arrays
        return arrays | surface_labels(arrays, boards, self.cameras)

    def _labelled(self, known: Mapping[str, Array], views: Views, height_m: float) -> Labelled:
        detect = load_detector(self.detector) if self.detector else None
        rows = slice(None) if views.keyframes is None else views.keyframes
        keys = {name: values[rows] for name, values in known.items() if name not in ("narrow", "wide")}
        # The default is an assumption, whoever passed it on.
        labelled = label_frames(keys, views, height_m, detect, height_is_known=height_m != DEFAULT_HEIGHT_M)
        if not _USUAL_SCALES[0] < labelled.vehicle_scale < _USUAL_SCALES[1]:
            side = "higher" if labelled.vehicle_scale < 1 else "lower"
            self.warn(f"by the size of the traffic, the camera is {side} than {height_m:.2f} m: check --height-m")
        return filled_in(labelled, keys["time_s"], known["time_s"])

    @property
    def _depth(self) -> str | None:
        if not self.wants_depth:
            return None
        return "model" if self.depth_model else "stereo" if self.recording.measured else None


def lacks_labels_of(detector: Path | None, provenance: Mapping[str, Any]) -> bool:
    """Whether a drive was labelled from its pictures with no detector, or with another."""
    return detector is not None and provenance.get("detector", detector.name) != detector.name
