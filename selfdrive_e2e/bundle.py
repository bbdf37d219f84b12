"""The bundle: one zip file that holds an ONNX graph and the manifest that describes it."""

import hashlib
import os
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import ValidationError

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.manifest import Manifest, TensorSpec

__all__ = ["SHIPPED_BUNDLE", "Bundle", "Manifest", "TensorSpec", "load_bundle", "write_bundle"]

SHIPPED_BUNDLE = Path(__file__).parent / "models" / "small.bundle"
MANIFEST_NAME = "manifest.json"
MODEL_NAME = "model.onnx"


@dataclass(frozen=True)
class Bundle:
    manifest: Manifest
    model: bytes = field(repr=False)  # the serialised ONNX graph
    path: Path


def load_bundle(path: str | os.PathLike[str] | None = None) -> Bundle:
    """Read and check a bundle; the shipped one by default."""
    source = SHIPPED_BUNDLE if path is None else Path(path)
    try:
        with zipfile.ZipFile(source) as archive:
            return Bundle(Manifest.model_validate_json(archive.read(MANIFEST_NAME)), archive.read(MODEL_NAME), source)
    except (OSError, KeyError, zipfile.BadZipFile, ValidationError) as error:
        raise InputError(f"{source}: {error}") from error


def write_bundle(path: str | os.PathLike[str], manifest: Manifest, model: bytes) -> Bundle:
    """Write a bundle atomically. The manifest's checksum is filled in here."""
    target = Path(path)
    manifest = manifest.model_copy(update={"sha256": hashlib.sha256(model).hexdigest()})
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    with zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(MANIFEST_NAME, manifest.model_dump_json(indent=2))
        archive.writestr(MODEL_NAME, model)
    partial.replace(target)
    return Bundle(manifest, model, target)
