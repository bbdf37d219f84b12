"""Find the trained checkpoints, which the wheel does not hold."""

from pathlib import Path

from selfdrive_e2e.errors import InputError

_RELEASED = Path("checkpoints", "small")


def released_checkpoint(name: str, flag: str) -> Path:
    """In the source folder: this one, or the one that is installed editable."""
    for root in (Path(), Path(__file__).parents[2]):
        if (path := root / _RELEASED / f"{name}.safetensors").is_file():
            return path
    raise InputError(
        f"give {flag}: the trained one is {_RELEASED / name}.safetensors in the source folder, not installed"
    )
