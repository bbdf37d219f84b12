"""Write this release's fixtures: `python -m tests.compatibility.freeze`. Those of a past release are never changed.

Run it on the very commit that is released: whatever is added after it is not protected.
"""

import hashlib
import json
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from selfdrive_e2e import __version__
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.firmware_shims.shadow.record import FORMAT, VERSION, Header, Opinion, Recorder, Row
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.trainer.data.drive import open_drive
from selfdrive_e2e.vehicle import VehicleState
from tests.compatibility.commands import describe_commands
from tests.compatibility.public_api import describe

RELEASES = Path(__file__).parent / "releases"


def checksums(drive):
    return {name: hashlib.sha256(np.ascontiguousarray(array)).hexdigest()[:16] for name, array in drive.arrays.items()}


def last_prediction(bundle, drive):
    """The drive's frames, each shown four times, as a 20 Hz camera would."""
    driver = Driver(bundle)
    for step in range(4 * len(drive)):
        narrow, wide = (
            Frame.from_i420(drive.arrays[name][step // 4], camera, frame_id=step, time_ns=step * 50_000_000)
            for name, camera in zip(("narrow", "wide"), drive.cameras, strict=True)
        )
        prediction = driver.step(FramePair(narrow, wide), VehicleState(speed_mps=20.0))
    assert prediction.valid, prediction.reason
    figures = {name: value.ravel()[-3:].tolist() for name, value in prediction.outputs.items()}
    return figures | {"action": [400 * prediction.desired_curvature, prediction.desired_accel]}


def write_entries(path, entries):
    """JSON with an entry on each line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _run(line):
    assert main(line.split()) == 0


def freeze(out, work):
    _run(f"data generate --preset tiny --out {work}/one --seed 7 --drives 1 --clips 1 --clip-frames 4 --traffic")
    _run(f"data generate --preset tiny --out {work}/many --seed 8 --drives 2 --clips 30 --no-depth --traffic")
    common = f"--data {work}/many --steps 100 --threads 1"
    _run(f"train ego {common} --preset tiny --out {work}/ego")
    _run(f"train extractor {common} --preset tiny --out {work}/extractor")
    start = f"--init {work}/extractor/extractor.safetensors --rails {work}/ego/ego.safetensors"
    _run(f"train temporal {common} {start} --out {work}/temporal")
    out.mkdir(parents=True)
    _run(f"export {work}/temporal/policy.safetensors --out {out}/policy.bundle")
    (out / "policy.safetensors").write_bytes((work / "temporal" / "policy.safetensors").read_bytes())
    (out / "drive").mkdir()
    for path in next((work / "one").iterdir()).iterdir():
        (out / "drive" / path.name).write_bytes(path.read_bytes())

    bundle, drive = load_bundle(out / "policy.bundle"), open_drive(out / "drive")
    header = Header(format=FORMAT, version=VERSION, model=bundle.manifest.identity, bundle="policy", release="0.11.1")
    with closing(Recorder(out / "shadow", header)) as recorder:
        opinions = {"ours": Opinion(curvature=0.002, lead_x_m=40.0), "stock": Opinion(curvature=0.001)}
        recorder.add(Row(frame_id=7, unix_s=1e9, speed_mps=20.0, **opinions))
    expected = {"arrays": checksums(drive), "prediction": last_prediction(bundle, drive)}
    for name, entries in (("expected", expected), ("api", describe()), ("commands", describe_commands())):
        write_entries(out / f"{name}.json", entries)


if __name__ == "__main__":
    if (RELEASES / __version__).exists():
        sys.exit(f"{__version__} is frozen already: raise the version first")
    with tempfile.TemporaryDirectory() as folder:
        freeze(RELEASES / __version__, Path(folder))
