import os
import shutil
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
FOLDERS = (".ci", "selfdrive_e2e", "benchmarks", "csrc", "export", "firmware_shims", "tools", "trainer")
FORBIDDEN = {
    "selfdrive_e2e/driver.py": ("selfdrive_e2e.driver", "torch"),
    "selfdrive_e2e/geometry.py": ("selfdrive_e2e.geometry", "zmq"),
    "firmware_shims/__init__.py": ("selfdrive_e2e.firmware_shims", "selfdrive_e2e.replay"),
    "tools/replay/__init__.py": ("selfdrive_e2e.replay", "selfdrive_e2e.trainer"),
}


def test_the_import_check_sees_into_the_mapped_folders(tmp_path):
    for folder in FOLDERS:
        shutil.copytree(CHECKOUT / folder, tmp_path / folder, symlinks=True, ignore=shutil.ignore_patterns("*.so"))
    shutil.copy(CHECKOUT / "pyproject.toml", tmp_path)
    for name, (_, imported) in FORBIDDEN.items():
        with open(tmp_path / name, "a") as file:
            file.write(f"import {imported}\n")

    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COLUMNS": "200"}
    result = subprocess.run([tmp_path / ".ci/check-imports"], env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    for importer, imported in FORBIDDEN.values():
        assert f"{importer} -> {imported} " in result.stdout
