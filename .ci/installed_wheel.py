"""Check a wheel from inside an environment that holds only it and its dependencies."""

import csv
import subprocess
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path

import av
import numpy as np

from selfdrive_e2e.cli import COMMANDS
from selfdrive_e2e.preprocess import simd_path

CHECKOUT = Path(__file__).resolve().parents[1]
COMMAND = Path(sys.executable).with_name("selfdrive-e2e")
CLIP_FRAMES = 40


def check_contents(wheel: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert all(name.startswith("selfdrive_e2e/") for name in shipped), "the wheel has a second top-level name"
    assert not any(name.endswith(".safetensors") for name in shipped), "the wheel holds a checkpoint"

    expected = {"selfdrive_e2e/models/small.bundle"}
    folders = {f"selfdrive_e2e/{link.name}": link.resolve() for link in CHECKOUT.glob(".ci/layout/selfdrive_e2e/*")}
    for package, folder in {"selfdrive_e2e": CHECKOUT / "selfdrive_e2e", **folders}.items():
        sources = [path for path in folder.rglob("*") if path.suffix in (".py", ".pyi", ".capnp")]
        expected |= {f"{package}/{path.relative_to(folder)}" for path in sources}
    assert expected <= shipped, f"missing from the wheel: {sorted(expected - shipped)}"


def check_replay() -> None:
    with av.open("clip.mp4", "w") as video:
        stream = video.add_stream("mpeg4", rate=20, width=640, height=360)
        for index in range(CLIP_FRAMES):
            picture = np.full((360, 640, 3), 60 + index, np.uint8)
            video.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="rgb24")))
        video.mux(stream.encode())
    subprocess.run([COMMAND, "replay", "clip.mp4", "--out", "out", "--pitch-deg", "0", "--yaw-deg", "0"], check=True)
    with open("out/predictions.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == CLIP_FRAMES, f"{len(rows)} predictions for {CLIP_FRAMES} frames"
    assert rows[-1]["valid"].lower() in ("1", "true"), "the last prediction is not valid"
    for name in ("summary.json", "rlog.zst", "overlay.mp4", "report.html"):
        assert Path("out", name).stat().st_size > 0, f"{name} is empty"


if __name__ == "__main__":
    assert find_spec("torch") is None, "a plain install pulled in torch"
    assert simd_path() != "scalar", "the wheel does not run a SIMD path on this CPU"
    check_contents(Path(sys.argv[1]))
    for command in COMMANDS:
        subprocess.run([COMMAND, command, "--help"], check=True, stdout=subprocess.DEVNULL)
    check_replay()
    # As the README has it: from the clone, whose folders must not hide the installed ones from the daemon.
    subprocess.run([COMMAND, "demo", "--seconds", "2", "--out", Path("demo").absolute()], check=True, cwd=CHECKOUT)
    subprocess.run([COMMAND, "eval", "--suite", "longitudinal", "--limit", "1", "--pilot", "true-state"], check=True)
    subprocess.run([COMMAND, "data", "generate", "--out", "drives", "--drives", "1", "--clips", "1"], check=True)
