"""The bundle: an ONNX graph and the manifest that describes it, as one zip file or as one plain ONNX file."""

import hashlib
import json
import os
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import ValidationError

from selfdrive_e2e import plain_onnx
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing
from selfdrive_e2e.manifest import FORMAT_VERSION, Manifest, TensorSpec
from selfdrive_e2e.onnx_scan import require_self_contained
from selfdrive_e2e.reference import Reference

__all__ = ["SHIPPED_BUNDLE", "Bundle", "Manifest", "TensorSpec", "load_bundle", "write_bundle"]

SHIPPED_BUNDLE = Path(__file__).parent / "models" / "small.bundle"
MANIFEST_NAME = "manifest.json"
MODEL_NAME = "model.onnx"
REFERENCE_NAME = "reference.v1.bin"  # other members are ignored, so another layout needs only another name

MAX_MANIFEST_BYTES = 1 << 20
MAX_MODEL_BYTES = 512 << 20
MAX_REFERENCE_BYTES = 16 << 20
MAX_EXPANSION = 100  # weights barely compress, so a large member that expands this much is a zip bomb
_ALWAYS_SAFE_BYTES = 16 << 20
LFS_POINTER = b"version https://git-lfs"

# What `zipfile` raises on a damaged, encrypted or exotic archive.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError)


@dataclass(frozen=True)
class Bundle:
    manifest: Manifest
    model: bytes = field(repr=False)  # the serialised ONNX graph
    path: Path
    reference: Reference | None = field(default=None, repr=False, compare=False)


def load_bundle(path: str | os.PathLike[str] | None = None) -> Bundle:
    """Read and check a bundle of either form; the shipped one by default.

    The back end compares the manifest with the graph.
    """
    source = SHIPPED_BUNDLE if path is None else Path(path)
    try:
        return _read(source)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    except OSError as error:
        raise InputError(f"{source}: cannot read the bundle: {error.strerror or error}") from error
    except _ZIP_ERRORS as error:
        raise InputError(f"{source}: not a bundle, or a damaged one: {error}") from error


def write_bundle(
    path: str | os.PathLike[str], manifest: Manifest, model: bytes, reference: Reference | None = None
) -> Bundle:
    """Write a bundle, filling in its checksum: as plain ONNX if `path` ends in .onnx, and otherwise as a zip.

    It replaces `path` only once it is whole and has been read back.
    """
    target = Path(path)
    manifest = manifest.model_copy(update={"sha256": hashlib.sha256(model).hexdigest()})
    samples = None if reference is None else reference.to_bytes()
    target.parent.mkdir(parents=True, exist_ok=True)
    with replacing(target) as partial:
        if target.suffix.lower() == plain_onnx.SUFFIX:
            partial.write_bytes(plain_onnx.pack(manifest, model, samples))
        else:
            _write_zip(partial, manifest, model, samples)
        written = _read(partial)
    return Bundle(written.manifest, model, target, written.reference)


def _write_zip(path: Path, manifest: Manifest, model: bytes, samples: bytes | None) -> None:
    members = {MANIFEST_NAME: manifest.model_dump_json(indent=2).encode(), MODEL_NAME: model, REFERENCE_NAME: samples}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            if data is not None:
                member = zipfile.ZipInfo(name)  # with a fixed date, so the same model gives the same bytes
                member.external_attr = 0o644 << 16
                archive.writestr(member, data, zipfile.ZIP_DEFLATED)


def _read(source: Path) -> Bundle:
    size = source.stat().st_size
    if not source.is_file():  # opening a pipe would wait for ever
        raise InputError("a bundle must be a regular file")
    if size > MAX_MODEL_BYTES + MAX_REFERENCE_BYTES + 2 * MAX_MANIFEST_BYTES:
        raise InputError(f"the file is too large for a bundle, whose graph may be {MAX_MODEL_BYTES >> 20} MiB")
    with source.open("rb") as file:
        start = file.read(len(LFS_POINTER))
    if start == LFS_POINTER:
        raise InputError("not a bundle, but a Git LFS pointer to a file. In its repository, run: git lfs pull")
    manifest, model, samples = _read_onnx(source) if start.startswith(plain_onnx.MAGIC) else _read_zip(source, size)
    require_self_contained(model)
    return Bundle(manifest, model, source, None if samples is None else Reference.from_bytes(manifest, samples))


def _read_zip(source: Path, size: int) -> tuple[Manifest, bytes, bytes | None]:
    with zipfile.ZipFile(source) as archive:
        manifest = _parse_manifest(_read_member(archive, MANIFEST_NAME, MAX_MANIFEST_BYTES, size), MANIFEST_NAME)
        model, samples = _read_member(archive, MODEL_NAME, MAX_MODEL_BYTES, size), None
        if REFERENCE_NAME in archive.namelist():
            samples = _read_member(archive, REFERENCE_NAME, MAX_REFERENCE_BYTES, size)
    if hashlib.sha256(model).hexdigest() != manifest.sha256.lower():
        raise InputError(f"{MODEL_NAME} does not match the manifest's checksum")
    return manifest, model, samples


def _read_onnx(source: Path) -> tuple[Manifest, bytes, bytes | None]:
    described, model, samples = plain_onnx.unpack(source.read_bytes())
    for name, part, max_bytes in (
        ("manifest", described, MAX_MANIFEST_BYTES),
        ("graph", model, MAX_MODEL_BYTES),
        ("reference", samples or b"", MAX_REFERENCE_BYTES),
    ):
        if len(part) > max_bytes:
            raise InputError(f"its {name} is larger than {max_bytes >> 20} MiB")
    manifest = _parse_manifest(described, "its metadata")
    if hashlib.sha256(model).hexdigest() != manifest.sha256.lower():
        raise InputError("the graph does not match its checksum: it is damaged, or another tool has rewritten it")
    return manifest, model, samples


def _read_member(archive: zipfile.ZipFile, name: str, max_bytes: int, archive_bytes: int) -> bytes:
    if (count := archive.namelist().count(name)) != 1:
        raise InputError(f"a bundle holds exactly one {name}; this has {count}")
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile cannot bound the others
        raise InputError(f"{name} must be stored or deflated")
    if member.file_size > max_bytes:
        raise InputError(f"{name} is larger than {max_bytes >> 20} MiB")
    if member.file_size > max(_ALWAYS_SAFE_BYTES, MAX_EXPANSION * archive_bytes):
        raise InputError(f"{name} expands to more than {MAX_EXPANSION} times the size of the bundle")
    with archive.open(member) as file:
        return file.read(member.file_size)  # with a size, even a header that lies cannot inflate more


def _parse_manifest(data: bytes, name: str) -> Manifest:
    try:
        fields = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not readable JSON: {error}") from error
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if type(version) is not int:
        raise InputError(f"{name} has no integer format_version")
    if version > FORMAT_VERSION:
        raise InputError(f"bundle format {version} is too new (this reads {FORMAT_VERSION}); upgrade selfdrive-e2e")
    try:
        json.dumps(fields, ensure_ascii=False).encode()  # half a surrogate pair would fail wherever it was printed
        return Manifest.model_validate(fields)
    except (UnicodeEncodeError, RecursionError) as error:
        raise InputError(f"{name} holds text that is not Unicode, or is nested too deeply") from error
    except ValidationError as error:
        first = error.errors()[0]
        place = " ".join([name, *map(str, first["loc"][:4])])
        raise InputError(f"{place}: {first['msg'].removeprefix('Value error, ')}") from error
