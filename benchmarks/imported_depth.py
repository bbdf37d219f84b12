"""Import's stereo against the road alone, on generated drives whose depth is known.

python -m selfdrive_e2e.benchmarks.imported_depth
"""

import argparse
import time
from collections import defaultdict

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.depth import estimate_depth
from selfdrive_e2e.roadgen.generate import DriveSpec, render_clip, stacked
from selfdrive_e2e.trainer.presets import SMALL

SHIFT_M = 1.0
_SEED, _FRAMES = 3000, 8


def parallax_errors_px(clips: int, first_clip: int = 0) -> dict[str, float]:
    """How far a pixel lands from its place in a view 1 m aside: the mean over both cameras, by method and region."""
    cameras, errors = (SMALL.narrow, SMALL.wide), defaultdict[str, list[Array]](list)
    for clip in range(first_clip, first_clip + clips):
        truth = stacked(
            list(render_clip(DriveSpec(cameras, _SEED, 1, _FRAMES, depth=True, lane_changes=True, version=1), 0, clip))
        )
        height_m = float(truth["camera_height_m"][0])
        for method in ("stereo", "road"):
            found = estimate_depth(truth, cameras, height_m, road_only=method == "road")
            for number, name in enumerate(("narrow_depth", "wide_depth")):
                apart = 1 / found[name].astype(np.float32) - 1 / truth[name].astype(np.float32)
                error_px = np.abs(apart) * cameras[number].focal_px * SHIFT_M
                surface = truth["surface"][:, number].repeat(4, axis=1).repeat(4, axis=2)
                regions = {"road": (surface >= 2) & (surface <= 5), "scenery": surface == 0, "all": surface < 255}
                for region, inside in regions.items():
                    errors[f"{method}/{region}"].append(error_px[inside & np.isfinite(error_px)])
    return {name: float(np.concatenate(parts).mean()) for name, parts in errors.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the depth that import estimates.")
    parser.add_argument("--clips", type=int, default=24)
    start_s = time.monotonic()
    for name, error_px in parallax_errors_px(parser.parse_args().clips).items():
        print(f"{name:<16}{error_px:6.2f} px")
    print(f"in {time.monotonic() - start_s:.0f} s")


if __name__ == "__main__":
    main()
