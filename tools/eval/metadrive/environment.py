"""MetaDrive's own virtual environment. Its pins are too old to share ours."""

import ctypes.util
import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing

FOLDER_VARIABLE = "SELFDRIVE_E2E_METADRIVE"
SET_UP_COMMAND = "selfdrive-e2e eval --sim metadrive --set-up"

# Everything that MetaDrive imports, installed without dependencies: it declares more, and leaves some unpinned that
# have since broken it. 0.3.0.1 carries its assets; later versions download them when first run.
REQUIREMENTS = (
    "metadrive-simulator==0.3.0.1",
    "cloudpickle==3.1.3",
    "contourpy==1.2.1",
    "cycler==0.12.1",
    "fonttools==4.69.1",
    "gym==0.25.2",
    "gym-notices==0.1.0",
    "kiwisolver==1.5.1",
    "matplotlib==3.7.5",
    "numpy==1.24.2",
    "opencv-python-headless==4.9.0.80",
    "packaging==26.4",
    "panda3d==1.10.13",
    "panda3d-gltf==0.13",
    "panda3d-simplepbr==0.10",
    "pandas==2.0.3",
    "pillow==13.0.0",
    "protobuf==3.20.3",
    "pygame==2.6.1",
    "pyparsing==3.3.4",
    "python-dateutil==4.0.0",
    "pytz==2026.6",
    "scipy==1.11.4",
    "seaborn==0.13.2",
    "six==1.17.0",
    "tqdm==4.70.2",
)
_STAMP = "selfdrive-e2e-requirements.txt"  # empty while the set-up is unfinished
_INSTALLED = "".join(f"{requirement}\n" for requirement in REQUIREMENTS)
_GRAPHICS_LIBRARIES = ("EGL", "EGL_mesa", "GL")
GRAPHICS_ADVICE = "On Debian or Ubuntu, run: apt install libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri"


def folder() -> Path:
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "selfdrive-e2e" / "metadrive"


def interpreter() -> Path:
    """The environment's Python, if MetaDrive is ready to run in it."""
    _require_graphics()
    if not _is_ready(folder()):
        raise InputError(f"MetaDrive is not set up in {folder()}. Run: {SET_UP_COMMAND}")
    return _python(folder())


def set_up() -> Path:
    """Make the environment unless it is ready, and return its folder. An interrupted set-up is simply run again."""
    _require_graphics()
    home = folder()
    if _is_ready(home):
        print(f"MetaDrive is already set up in {home}")
        return home
    if home.exists() and not (home / _STAMP).is_file() and (not home.is_dir() or any(home.iterdir())):
        raise InputError(f"{home} holds something else. Set {FOLDER_VARIABLE} to a new or empty folder")
    python = _python_3_11()
    home.mkdir(parents=True, exist_ok=True)
    with (home / "set-up.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"MetaDrive is already being set up in {home}") from None
        (home / _STAMP).write_text("", encoding="utf-8")
        print(f"Installing MetaDrive in {home} (about 1 GB)", flush=True)
        _run("make a virtual environment", python, "-I", "-m", "venv", "--clear", home / "venv")
        pip = (_python(home), "-I", "-m", "pip", "install", "--quiet", "--no-compile", "--no-deps")
        _run("install MetaDrive", *pip, *REQUIREMENTS)
        with replacing(home / _STAMP) as partial:
            partial.write_text(_INSTALLED, encoding="utf-8")
    print("MetaDrive is set up")
    return home


def _python(home: Path) -> Path:
    return home / "venv" / "bin" / "python"


def _is_ready(home: Path) -> bool:
    return _python(home).exists() and (home / _STAMP).is_file() and (home / _STAMP).read_bytes() == _INSTALLED.encode()


def _python_3_11() -> str:
    if python := sys.executable if sys.version_info[:2] == (3, 11) else shutil.which("python3.11"):
        return python
    raise InputError("MetaDrive does not run on Python 3.12 or later. Put python3.11 on the PATH")


def _require_graphics() -> None:
    if sys.platform != "linux":
        raise InputError("the MetaDrive evaluation runs only on Linux")
    if missing := [f"lib{name}" for name in _GRAPHICS_LIBRARIES if ctypes.util.find_library(name) is None]:
        raise InputError(f"MetaDrive draws with Mesa, and this machine lacks {', '.join(missing)}. {GRAPHICS_ADVICE}")


def _run(purpose: str, *command: str | Path) -> None:
    env = os.environ | {"PIP_QUIET": "0"}  # it adds to --quiet, and pip would then not say why it failed
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", env=env)
    if done.returncode:
        last_lines = "\n".join((done.stdout + done.stderr).strip().splitlines()[-8:])
        raise InputError(f"could not {purpose}:\n{last_lines}")
