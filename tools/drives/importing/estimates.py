"""What import estimates from a drive's pictures: lane lines, leads and depth."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.drives.importing.depth import estimate_depth
from selfdrive_e2e.drives.importing.depth_model import DepthModel
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.labelling.detector import load_detector
from selfdrive_e2e.drives.labelling.labeller import label_frames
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
        """To add to one drive's `known` arrays."""
        height_m, found, boards = self.recording.height_m or DEFAULT_HEIGHT_M, {}, None
        if views:
            detect = load_detector(self.detector) if self.detector else None
            # The default is an assumption, whoever passed it on.
            labelled = label_frames(known, views, height_m, detect, height_is_known=height_m != DEFAULT_HEIGHT_M)
            found, boards = labelled.arrays, labelled.boards
            if not _USUAL_SCALES[0] < labelled.vehicle_scale < _USUAL_SCALES[1]:
                side = "higher" if labelled.vehicle_scale < 1 else "lower"
                self.warn(f"by the size of the traffic, the camera is {side} than {height_m:.2f} m: check --height-m")
        if self._depth:
            found |= estimate_depth({**known, **found}, self.cameras, height_m, self.depth_model, boards=boards)
        return found

    @property
    def _depth(self) -> str | None:
        if not self.wants_depth:
            return None
        return "model" if self.depth_model else "stereo" if self.recording.measured else None


def lacks_labels_of(detector: Path | None, provenance: Mapping[str, Any]) -> bool:
    """Whether a drive was labelled from its pictures with no detector, or with another."""
    return detector is not None and provenance.get("detector", detector.name) != detector.name
