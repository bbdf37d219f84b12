"""Checkpoints: safetensors files that say what they hold and how they were made. Nothing is ever unpickled."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from torch import Tensor, nn

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing
from selfdrive_e2e.trainer.data.real_driving import MAX_DRIVES, Taught
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.models.world_config import TokenizerConfig, WorldConfig
from selfdrive_e2e.trainer.storage.allocation import AllocationLimit
from selfdrive_e2e.trainer.storage.commit import running_commit
from selfdrive_e2e.trainer.storage.integrity import first_zeroed, tensors_sha256

FORMAT_VERSION = 1
METADATA_KEY = "selfdrive_e2e"
MAX_METADATA_BYTES = 8 << 20
_ABSOLUTE_FOLDERS = re.compile(r"""(?<![^\s'"=,(])~?(?:/[^/\s'"]+)*/(?=[^/\s'"])""")

ConfigT = TypeVar("ConfigT")
ModuleT = TypeVar("ModuleT", bound=nn.Module)


class CheckpointInfo(BaseModel):
    """The whole config is stored, so that weights outlive changes to the presets."""

    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    stage: str
    preset: str
    config: PolicyConfig
    tokenizer: TokenizerConfig | None = None
    world: WorldConfig | None = None
    step: int = Field(ge=0)
    provenance: dict[str, Any] = Field(default_factory=dict)  # commands, seeds and data: see docs/formats.md
    metrics: dict[str, float] = Field(default_factory=dict)  # on held-out drives, at this step
    # Of a policy: what supervised its action, in this run and in those that it went on from.
    real_driving: tuple[Taught, ...] = Field(default=(), max_length=MAX_DRIVES)
    # Release 0.1.0 neither writes nor reads these three. `write_checkpoint` fills the first two.
    tensors_sha256: str | None = None
    commit: str | None = None
    parents: dict[str, str] = Field(default_factory=dict)  # by role, such as "teacher": that checkpoint's hash

    def as_ancestor(self) -> dict[str, Any]:
        """What the provenance of a checkpoint that was made from this one says of it."""
        # Empty ones are left out, or an ancestor from 0.1.0 would not be recognised in the records that hold it.
        empty = {name for name in ("tensors_sha256", "commit", "parents") if not getattr(self, name)}
        return self.model_dump(mode="json", exclude={"config", "real_driving", *empty})


def write_checkpoint(path: Path | str, info: CheckpointInfo, tensors: Mapping[str, Tensor]) -> None:
    """Replace `path` whole or not at all. Absolute paths in `info` are cut to their last name."""
    path = Path(path)
    tensors = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    info = info.model_copy(update={"tensors_sha256": tensors_sha256(tensors), "commit": running_commit()})
    metadata = {METADATA_KEY: json.dumps(_without_folders(info.model_dump(mode="json")))}
    if len(metadata[METADATA_KEY]) > MAX_METADATA_BYTES:
        raise InputError(f"the provenance of {path} takes more than {MAX_METADATA_BYTES} bytes")
    data = safetensors.torch.save(tensors, metadata)
    with replacing(path) as partial:
        partial.write_bytes(data)


def read_checkpoint(path: Path | str) -> tuple[CheckpointInfo, dict[str, Tensor]]:
    """Refuses a file whose tensors are not those that were written."""
    with _opened(path) as (info, file):
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a mapping)
    if info.tensors_sha256 is None:
        if name := first_zeroed(tensors):
            raise InputError(f"{path} is damaged: {name} has been overwritten with zeros")
    elif info.tensors_sha256 != tensors_sha256(tensors):
        raise InputError(f"{path} is damaged: its tensors do not match their checksum")
    return info, tensors


def read_info(path: Path | str) -> CheckpointInfo:
    """Reads only the header, so it vouches for no tensor."""
    with _opened(path) as (info, _):
        return info


def checkpoint_hash(path: Path | str) -> str:
    """The checksum of the tensors: from the header, or computed for a file from 0.1.0, which records none."""
    return read_info(path).tensors_sha256 or tensors_sha256(read_checkpoint(path)[1])


@contextmanager
def _opened(path: Path | str) -> Iterator[tuple[CheckpointInfo, Any]]:
    if not Path(path).is_file():
        raise InputError(f"{path} is not a file; expected a checkpoint such as policy.safetensors")
    try:
        with safetensors.safe_open(path, "pt") as file:
            yield _parse_info(path, (file.metadata() or {}).get(METADATA_KEY)), file
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{path} cannot be read as safetensors: {error}") from error


def load_feedforward_policy(path: Path | str) -> Policy:
    """A policy with no recurrent state, on the CPU, in evaluation mode."""
    info, tensors = _read_policy_part(path)
    if info.stage == "extractor":
        raise InputError(f"{path} holds only an extractor; `selfdrive-e2e train temporal` makes a policy from it")
    if info.stage == "student":
        raise InputError(f"{path} is a recurrent student; to train it further, resume its run with more --steps")
    return restore(path, Policy, info.config, tensors)


def load_extractor(path: Path | str) -> Extractor:
    """The extractor, of an extractor's checkpoint or of a policy's, on the CPU, in evaluation mode."""
    info, tensors = _read_policy_part(path)
    return restore(path, Extractor, info.config, tensors_under("extractor.", tensors))


def load_beside(path: Path | str, name: str, kind: Callable[[PolicyConfig], ModuleT]) -> ModuleT | None:
    """What a run trained beside its model, if it did."""
    info, tensors = read_checkpoint(path)
    own = tensors_under(f"{name}.", tensors)
    return restore(path, kind, info.config, own) if own else None


def tensors_under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def load_stage(path: Path | str, stage: str, kind: Callable[[PolicyConfig], ModuleT]) -> ModuleT:
    """The model that `stage` trains, on the CPU, in evaluation mode."""
    info, tensors = read_checkpoint(path)
    if info.stage != stage:
        raise InputError(f"{path} is of the {info.stage} stage; expected what `selfdrive-e2e train {stage}` writes")
    return restore(path, kind, info.config, tensors)


def _read_policy_part(path: Path | str) -> tuple[CheckpointInfo, dict[str, Tensor]]:
    info, tensors = read_checkpoint(path)
    if info.stage == "planner":
        raise InputError(f"{path} holds a Plan Model, which teaches a policy but is no part of one")
    if info.tokenizer is not None or info.stage in ("ego", "privileged", "reward", "inverse-dynamics"):
        raise InputError(f"{path} is of the {info.stage} stage, which helps to train a policy but is no part of one")
    return info, tensors


def restore(
    path: Path | str, kind: Callable[[ConfigT], ModuleT], config: ConfigT, tensors: Mapping[str, Tensor]
) -> ModuleT:
    """Build a model and fill it, or say how the file at `path` is wrong."""
    no_weights = InputError(f"{path} holds no weights; if it is a run's resume state, use the file beside it")
    if not tensors:
        raise no_weights
    with building_from(path, tensors):
        model = kind(config)
    expected = model.state_dict()
    if not expected.keys() & tensors.keys():
        raise no_weights
    for name in sorted(expected.keys() | tensors.keys()):
        if name not in expected or name not in tensors or expected[name].shape != tensors[name].shape:
            raise InputError(f"{path} does not fit its own config, starting at {name}")
        if not tensors[name].isfinite().all():
            raise InputError(f"{path}: {name} holds values that are not finite")
    model.load_state_dict(tensors)
    return model.eval()


@contextmanager
def building_from(path: Path | str, tensors: Mapping[str, Tensor]) -> Iterator[None]:
    """Build a model by a file's config inside this, and it cannot take much more memory than the file's `tensors`."""
    try:
        with AllocationLimit(sum(tensor.numel() for tensor in tensors.values())):
            yield
    except (ValueError, TypeError, RuntimeError, LookupError, ArithmeticError) as error:
        raise InputError(f"{path}: its config describes no model that can be built: {error}") from error


def _parse_info(path: Path | str, text: str | None) -> CheckpointInfo:
    if text is None or len(text) > MAX_METADATA_BYTES:
        raise InputError(f"{path} is not a selfdrive-e2e checkpoint: its metadata is missing or too large")
    try:
        version = json.loads(text)["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: its metadata is damaged") from error
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version!r}, and this release reads version {FORMAT_VERSION}")
    try:
        return CheckpointInfo.model_validate_json(text)
    except ValidationError as error:
        problem = error.errors()[0]
        message = problem["msg"].removeprefix("Value error, ")
        raise InputError(f"{path}: {'.'.join(map(str, problem['loc']))}: {message}") from error


def _without_folders(value: Any) -> Any:
    """Checkpoints get shared, and where files lay on the trainer's machine is nobody's business."""
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item) for item in value]
    if isinstance(value, str):
        return Path(value).name if value.startswith("/") else _ABSOLUTE_FOLDERS.sub("", value)
    return value
