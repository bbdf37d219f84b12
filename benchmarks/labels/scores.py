"""Labels against the truth, as samples that can be pooled over drives."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from selfdrive_e2e.drives.drive import DEPTH, LABEL_SHAPES, Array, Surface
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.grids import LINE_DISTANCES_M

Samples = dict[str, Array]  # a boolean one is reported as a share, and any other by its size

NEAR_LEAD_M = 60.0
SHIFT_M = 1.0
_NEAR_LINE = (LINE_DISTANCES_M > 5) & (LINE_DISTANCES_M < 30)
_FAR_LINE = (LINE_DISTANCES_M > 30) & (LINE_DISTANCES_M < 80)
_WRONG_LINE_M = 0.5


def label(arrays: Mapping[str, Array], name: str) -> Array:
    return arrays[name] if name in arrays else np.full((len(arrays["time_s"]), *LABEL_SHAPES[name]), np.nan)


def lead_samples(found: Mapping[str, Array], true_m: Array, true_mps: Array) -> Samples:
    """`true_m` is NaN where there is no lead."""
    said, lead = label(found, "lead_probs")[:, 0], label(found, "leads")[:, 0, 0]
    near, both = true_m < NEAR_LEAD_M, np.isfinite(true_m) & (said == 1)
    error = lead[:, 0] / true_m - 1
    return {
        "lead within 60 m: labelled": said[near] == 1,
        "lead within 60 m: called absent": said[near] == 0,
        "lead beyond 60 m: labelled": said[true_m >= NEAR_LEAD_M] == 1,
        "lead beyond 60 m: called absent": said[true_m >= NEAR_LEAD_M] == 0,
        "no lead: labelled so": said[np.isnan(true_m)] == 0,
        "no lead: given one": said[np.isnan(true_m)] == 1,
        "lead distance within 60 m, %": 100 * error[both & near],
        "lead distance beyond 60 m, %": 100 * error[both & ~near],
        "lead speed within 60 m, m/s": (lead[:, 2] - true_mps)[both & near],
    }


def lane_samples(found: Mapping[str, Array], truth: Mapping[str, Array]) -> Samples:
    said, painted = label(found, "lane_line_probs") == 1, truth["lane_line_probs"]
    apart_m = label(found, "lane_lines")[..., 0] - truth["lane_lines"][..., 0]
    own, outer = np.s_[:, 1:3], np.s_[:, ::3]
    wrong = (np.abs(apart_m[..., _NEAR_LINE]) > _WRONG_LINE_M).any(axis=-1) | np.isnan(truth["lane_lines"][:, :, 6, 0])
    return {
        "own lane's painted lines: labelled": said[own][painted[own] > 0.5],
        "own lane's labelled lines: over 0.5 m off": wrong[own][said[own]],
        "own lane's lines at 5 to 30 m, m": apart_m[own][..., _NEAR_LINE],
        "own lane's lines at 30 to 80 m, m": apart_m[own][..., _FAR_LINE],
        "outer painted lines: labelled": said[outer][painted[outer] > 0.5],
        "outer labelled lines: over 0.5 m off": wrong[outer][said[outer]],
    }


def depth_samples(methods: Mapping[str, Mapping[str, Array]], truth: Mapping[str, Array], cameras: Cameras) -> Samples:
    """How far a pixel of the narrow camera lands from its place in a view 1 m aside."""

    def parallax_px(arrays: Mapping[str, Array]) -> Array:
        return cameras[0].focal_px * SHIFT_M / arrays[DEPTH[0]][:, 2::4, 2::4].astype(np.float32)

    surface, true_px = truth["surface"][:, 0], parallax_px(truth)
    regions = {
        "road": (surface >= Surface.EGO_LANE) & (surface <= Surface.OTHER_ROAD),
        "vehicles": (surface == Surface.OTHER_VEHICLE) | (surface == Surface.LEAD_VEHICLE),
        "scenery": surface == Surface.BACKGROUND,
    }
    unknown = np.isnan(parallax_px(next(iter(methods.values()))))
    return {
        f"parallax of {region}, {method}, px": (parallax_px(found) - true_px)[inside]
        for region, inside in regions.items()
        for method, found in methods.items()
    } | {"bonnet: found": unknown[np.isnan(true_px)], "scene: taken for bonnet": unknown[~np.isnan(true_px)]}


def summary(parts: Iterable[Samples]) -> dict[str, dict[str, float]]:
    pooled = defaultdict[str, list[Array]](list)
    for samples in parts:
        for name, values in samples.items():
            pooled[name].append(values[np.isfinite(values)])
    rows: dict[str, dict[str, float]] = {}
    for name, values in ((name, np.concatenate(each)) for name, each in pooled.items()):
        rows[name] = {"count": len(values)}
        if len(values) and values.dtype == bool:
            rows[name]["share"] = float(values.mean())
        elif len(values):
            median, p90 = np.percentile(np.abs(values), [50, 90]).tolist()
            rows[name] |= {
                "median": median,
                "mean": float(np.abs(values).mean()),
                "p90": p90,
                "bias": float(np.median(values)),
            }
    return rows


def table(rows: Mapping[str, Mapping[str, float]]) -> str:
    def cell(name: str, value: float) -> str:
        return f"{value:.1%}" if name == "share" else f"of {value}" if name == "count" else f"{name} {value:.2f}"

    return "\n".join(
        f"{name:<46}" + "  ".join(cell(*one) for one in sorted(row.items(), key=lambda one: one[0] == "count"))
        for name, row in rows.items()
    )
