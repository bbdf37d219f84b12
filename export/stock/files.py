"""Find and read the ONNX files of openpilot's driving model."""

from pathlib import Path

from selfdrive_e2e.bundle import LFS_POINTER, MAX_MODEL_BYTES
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.onnx_scan import require_self_contained

SINGLE = ("driving_supercombo.onnx",)
SPLIT = ("driving_vision.onnx", "driving_policy.onnx")

_FOLDERS = ("", "models", "selfdrive/modeld/models", "openpilot/selfdrive/modeld/models")


def find_files(path: Path) -> list[Path]:
    """A single model, or a split one's vision and policy. `path` is a checkout, a folder of models, or either file."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not path.is_dir():
        for half, other in (("vision", "policy"), ("policy", "vision")):
            if half in (name := path.name.lower()):
                wanted = name.replace(half, other)
                if not (partner := _files_in(path.parent).get(wanted)):
                    raise InputError(f"{path} is half of a split model, and {wanted} is not beside it")
                return [path, partner] if half == "vision" else [partner, path]
        return [path]
    for folder in _FOLDERS:
        files = _files_in(path / folder)
        if first := files.get(SINGLE[0]) or files.get(SPLIT[0]) or files.get(SPLIT[1]):
            return find_files(first)
    raise InputError(
        f"{path} holds neither {SINGLE[0]} nor {' and '.join(SPLIT)}. A prebuilt release, as on a comma device, "
        "leaves them out: clone openpilot's source at that release's tag, and run `git lfs pull` in it"
    )


def read_graph(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is not a regular file")
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise InputError(f"{path} is larger than the {MAX_MODEL_BYTES >> 20} MiB that a bundle's graph may be")
    data = path.read_bytes()
    if data.startswith(LFS_POINTER):
        raise InputError(f"{path} is a Git LFS pointer, not the model. In its checkout, run: git lfs pull")
    try:
        require_self_contained(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return data


def _files_in(folder: Path) -> dict[str, Path]:
    return {path.name.lower(): path for path in sorted(folder.iterdir())} if folder.is_dir() else {}
