"""Use a wheel as a user would, in an environment that holds only it and its dependencies. It makes its own inputs."""

import csv
import os
import re
import subprocess
import sys
import time
import zipfile
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Literal
from unittest.mock import patch

import av
import numpy as np

from selfdrive_e2e.benchmarks.filmed_route import write_route
from selfdrive_e2e.cli import COMMANDS
from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import camera_for_size
from selfdrive_e2e.firmware_shims.car_side import connected_car
from selfdrive_e2e.firmware_shims.video_frames import open_input
from selfdrive_e2e.firmware_shims.webcam import Shot, Webcam, WebcamStream
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.preprocess import simd_path
from selfdrive_e2e.recordings.picture import Picture
from selfdrive_e2e.replay import open_footage

CHECKOUT = Path(__file__).resolve().parents[1]
COMMAND = Path(sys.executable).with_name("selfdrive-e2e")
FRAMES = 60
WIDTH, HEIGHT = 320, 200
VIDEO_HINTS = ("--focal-px", "440", "--pitch-deg", "1.7", "--yaw-deg", "-1.1", "--speed-mps", "20")
# What a dependency deprecates today is tomorrow's crash on a fresh install.
OUR_DEPRECATION = re.compile(r"/selfdrive_e2e/\S+: \w*(Deprecation|Future)Warning: .*")


def run(*arguments: str | Path, cwd: Path | None = None) -> None:
    start_s = time.monotonic()
    result = subprocess.run([COMMAND, *arguments], cwd=cwd, capture_output=True, text=True, timeout=600)
    said = f"selfdrive-e2e {' '.join(map(str, arguments))}"
    assert result.returncode == 0, f"{said} exited with {result.returncode}:\n{result.stdout}{result.stderr}"
    check_log(result.stderr)
    if "--help" not in arguments:
        print(f"ok {said} ({time.monotonic() - start_s:.0f} s)", flush=True)


def check_log(log: str) -> None:
    assert "Traceback" not in log and not OUR_DEPRECATION.search(log), log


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


def transcode(source: Path, target: Path, codec: str, pixel_format: str) -> Path:
    """With a title that is not UTF-8, as dashcams write them."""
    with av.open(source) as original, av.open(target, "w") as copy:
        copy.metadata["title"] = "Z?rich"
        stream = copy.add_stream(codec, rate=20, width=WIDTH, height=HEIGHT, pix_fmt=pixel_format)
        for number, picture in enumerate(original.decode(video=0)):
            frame = av.VideoFrame.from_ndarray(picture.to_ndarray(format="bgr24"), "bgr24")
            frame.pts = number
            copy.mux(stream.encode(frame))
        copy.mux(stream.encode())
    target.write_bytes(target.read_bytes().replace(b"Z?rich", "Zürich".encode("latin-1")))
    return target


def check_replay(footage: Path, *hints: str) -> None:
    out = Path(f"replayed-{footage.name}")
    run("replay", footage, "--out", out, *hints)
    with open(out / "predictions.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == FRAMES, f"{len(rows)} predictions for {FRAMES} frames"
    assert rows[-1]["valid"].lower() in ("1", "true"), f"the last prediction is not valid: {rows[-1]}"
    for name in ("summary.json", "rlog.zst", "report.html"):
        assert (out / name).stat().st_size > 0, f"{name} is empty"
    assert count_pictures(out / "overlay.mp4") == FRAMES


def count_pictures(video: Path) -> int:
    with av.open(video) as container:
        return sum(1 for _ in container.decode(video=0))


def check_import(footage: Path, *flags: str) -> None:
    out = Path(f"imported-{footage.name}")
    run("data", "import", footage, "--out", out, "--simulated", "--strict", *flags)
    assert sum(len(open_drive(path)) for path in find_drives(out)) > 0, "no frame was imported"


def check_daemon(route: Path, transport: Literal["zmq", "msgq"]) -> None:
    def from_device(frame: Frame | None, wide: bool) -> Frame:
        assert frame is not None
        picture = Picture(frame.y, frame.u, frame.v, frame.full_range)
        return picture.seen_by(camera_for_size(1928, 1208, wide=wide), frame.frame_id, frame.time_ns)

    with connected_car(transport=transport) as car:
        for frames, vehicle in islice(open_footage(route), 20):
            pair = FramePair(from_device(frames.narrow, wide=False), from_device(frames.wide, wide=True))
            reply = car.step(pair, replace(vehicle, lateral_active=True))
        assert reply.valid and np.isfinite(reply.desired_curvature), car.daemon.log
    assert car.daemon.process.returncode == 0, car.daemon.log
    check_log("\n".join(car.daemon.log))
    print(f"ok the daemon over {transport}", flush=True)


def check_webcam(video: Path) -> None:
    recording, with_rate = (transcode(video, Path(name), "mjpeg", "yuvj422p") for name in ("webcam.nut", "webcam.avi"))
    os.mkfifo(pipe := Path("webcam"))
    shots: list[Shot] = []
    with subprocess.Popen(["cp", recording, pipe]) as camera:
        try:
            stream = WebcamStream(Webcam(pipe, Camera.centred(WIDTH, HEIGHT, 440.0)), min_fps=20.0)
            with suppress(InputError):  # its stream ends
                stream.read(shots.append, stopped=lambda: False)
        finally:
            camera.kill()
    assert len(shots) == FRAMES and stream.decode(shots[-1], 0, 0).y.std() > 5

    # A device states its rate, which a pipe does not. So does an AVI file, and here it stands in for the device.
    with patch.object(WebcamStream, "_open", lambda *_: open_input(f"file:{with_rate}", {})):
        assert WebcamStream(stream.webcam, min_fps=20.0).fps == 20
    print("ok a webcam", flush=True)


if __name__ == "__main__":
    os.environ["PYTHONWARNINGS"] = "default::DeprecationWarning"
    assert find_spec("torch") is None, "a plain install pulled in torch"
    assert simd_path() != "scalar", "the wheel does not run a SIMD path on this CPU"
    print(f"Python {sys.version.split()[0]}, {simd_path()}", flush=True)
    check_contents(Path(sys.argv[1]))
    for command in COMMANDS:
        run(command, "--help")
    run("doctor")

    write_route(Path("route"), seed=0, segments=1, frames=FRAMES, width=WIDTH, other_appearance=False)
    (segment,) = Path("route").iterdir()
    video = transcode(segment / "fcamera.hevc", Path("dashcam.mp4"), "libx264", "yuv420p")
    check_replay(video, *VIDEO_HINTS)
    check_replay(segment)
    check_import(video, "--no-depth", *VIDEO_HINTS)
    check_import(segment)
    check_daemon(segment, "zmq")
    check_daemon(segment, "msgq")
    check_webcam(segment / "fcamera.hevc")

    # As the README has it: from the clone, whose folders must not hide the installed ones from the daemon.
    run("demo", "--seconds", "2", "--out", Path("demo").absolute(), cwd=CHECKOUT)
    assert count_pictures(Path("demo/demo.mp4")) > 0
    run("eval", "--suite", "longitudinal", "--limit", "1", "--pilot", "true-state")
    run("data", "generate", "--out", "drives", "--drives", "1", "--clips", "1")
