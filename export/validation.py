"""Record in a bundle what `eval --json` found, if it was found of that very bundle. This needs no PyTorch."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError

from selfdrive_e2e.bundle import Bundle, load_bundle, write_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.real_footage import is_symmetric
from selfdrive_e2e.manifest import HELD_OUT_REAL_DRIVES, Manifest, Tally, Validation

BUNDLE_SUFFIXES = (".bundle", ".onnx")
MAX_RESULTS_BYTES = 16 << 20
RESULTS_VERSION = 1
REAL_FOOTAGE = "real footage"
# Not HELD_OUT_REAL_DRIVES: nothing in a results file shows that its recordings were kept out of training.
REPROJECTED_DRIVES = "reprojected real drives"
REAL_BENCHMARK = "real_benchmark"  # in the manifest's scores
_NOT_SETTINGS = ("format_version", "sim", "pilot")


@dataclass(frozen=True)
class Results:
    path: Path
    model: dict[str, Any]  # the identity of the bundle that was run
    validations: list[Validation]
    real_scores: dict[str, JsonValue] = field(default_factory=dict)  # by the footage and rules that they are of


class _Checked(BaseModel):
    checks: dict[str, dict[str, JsonValue]]


class _RealBenchmark(BaseModel):
    """What a bundle keeps of `eval --real`. The recordings' names may be private, and stay out."""

    model_config = ConfigDict(allow_inf_nan=False)

    rules_version: int
    footage_id: Annotated[str, Field(pattern="^[0-9a-f]{12}$")]
    seconds: float
    stills: int
    limit: int | None
    rows: dict[str, dict[str, dict[str, dict[str, int | float]] | None]]
    all_real: bool = Field(exclude=True)
    recordings: list[_Checked] = Field(exclude=True)

    @property
    def settings(self) -> dict[str, str | int | bool]:
        return {
            "footage": self.footage_id,
            "rules": self.rules_version,
            **({"limit": self.limit} if self.limit else {}),
        }


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in BUNDLE_SUFFIXES:  # which also keeps a slip from overwriting a checkpoint
        raise InputError(f"{path}: a bundle's name must end in .bundle, or in .onnx for plain ONNX")
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the bundle file to write")


def add_scores(source: Path, path: Path, score_files: Sequence[Path]) -> Bundle:
    """Copy a bundle to `path`, which may be itself or of the other form, with any results added. The graph stays."""
    check_destination(path)
    bundle = load_bundle(source)
    results = [read_results(file) for file in score_files]
    manifest = with_results(bundle.manifest, results) if results else bundle.manifest
    return write_bundle(path, manifest, bundle.model, bundle.reference)


def with_results(manifest: Manifest, results: Sequence[Results]) -> Manifest:
    """A later result replaces an earlier one of the same suite with the same settings."""
    validations = list(manifest.validation)
    for result in results:
        for name, value in manifest.identity.items():
            if (theirs := result.model.get(name)) != value:
                raise InputError(f"{result.path} scores another model: its {name} is {theirs!s:.64}, not {value}")
        validations += result.validations
    merged: dict[str, Validation] = {}
    for validation in validations:
        key = json.dumps([validation.on, validation.settings], sort_keys=True)
        tallies = (merged[key].results if key in merged else {}) | validation.results
        if validation.on == REAL_FOOTAGE and is_symmetric(manifest):
            tallies.pop("mirror", None)  # it holds by construction
        merged[key] = validation.model_copy(update={"results": tallies})
    scores = dict(manifest.scores)
    for result in (result for result in results if result.real_scores):
        earlier = scores.get(REAL_BENCHMARK)
        scores[REAL_BENCHMARK] = (earlier if isinstance(earlier, dict) else {}) | result.real_scores
    recorded = tuple(validation for validation in merged.values() if validation.results)
    return manifest.model_copy(update={"validation": recorded, "scores": scores})


def read_results(path: Path) -> Results:
    if not path.is_file():
        raise InputError(f"{path} is not a file; expected what `selfdrive-e2e eval --json` writes")
    if path.stat().st_size > MAX_RESULTS_BYTES:
        raise InputError(f"{path} is larger than {MAX_RESULTS_BYTES >> 20} MiB")
    try:
        fields = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not readable JSON: {error}") from error
    if not isinstance(fields, dict) or fields.get("format_version") != RESULTS_VERSION:
        raise InputError(f"{path} is not version {RESULTS_VERSION} of what `selfdrive-e2e eval --json` writes")
    if not isinstance(fields.get("model"), dict):
        raise InputError(f"{path} does not say which model it scores; run `selfdrive-e2e eval` again")
    if "sim" in fields and fields.get("pilot") != "policy":
        raise InputError(f"{path} scores the {fields.get('pilot')!s:.64} pilot, not the policy")
    if fields.get("sim") == HELD_OUT_REAL_DRIVES:  # it would lift the simulation-only flag
        raise InputError(f"{path} claims a score on {HELD_OUT_REAL_DRIVES}, which this release's `eval` cannot give")
    try:
        real = _RealBenchmark.model_validate(fields["real"]) if "real" in fields else None
        found = (_in_simulation(fields), _on_footage(fields), *(_on_real_drives(real) if real else ()))
        validations = [validation for validation in found if validation and validation.results]
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{path}: {' '.join(map(str, problem['loc']))}: {problem['msg']}") from error
    if real:
        if not real.all_real:
            raise InputError(f"{path} scores drives that are not marked as real, so it is no real benchmark")
        key = ", ".join(f"{name} {value}" for name, value in real.settings.items())
        return Results(path, fields["model"], validations, {key: real.model_dump()})
    if not validations:
        raise InputError(f"{path} holds no result that passes or fails")
    return Results(path, fields["model"], validations)


def _in_simulation(fields: dict[str, Any]) -> Validation | None:
    suites = {name: value for name, value in fields.items() if isinstance(value, dict) and "total" in value}
    if not suites:
        return None
    settings = {name: value for name, value in fields.items() if isinstance(value, str | int)}
    settings = {name: value for name, value in settings.items() if name not in _NOT_SETTINGS}
    if settings.get("generator_version") == 1:  # earlier results leave it unsaid, and these must replace them
        del settings["generator_version"]
    return Validation.model_validate(
        {"on": fields.get("sim"), "closed_loop": True, "settings": settings, "results": suites}
    )


def _on_real_drives(real: _RealBenchmark) -> tuple[Validation, Validation]:
    stretches = {kind: (found or {}).get("policy", {}) for kind, found in real.rows.get("closed_loop", {}).items()}
    closed = {kind: Tally.model_validate(tally) for kind, tally in stretches.items() if "total" in tally}
    verdicts: dict[str, list[bool]] = {}
    for recording in real.recordings:
        for name, check in recording.checks.items():
            verdicts.setdefault(name, []).append(check.get("passed") is True)
    checks = {name: Tally(passed=sum(passed), total=len(passed)) for name, passed in verdicts.items()}
    return (
        Validation(on=REPROJECTED_DRIVES, closed_loop=True, settings=real.settings, results=closed),
        Validation(on=REAL_FOOTAGE, closed_loop=False, settings=real.settings, results=checks),
    )


def _on_footage(fields: dict[str, Any]) -> Validation | None:
    footage = fields.get("footage")
    checks = {
        name: Tally(passed=int(check["passed"] is True), total=1)
        for name, check in (footage.items() if isinstance(footage, dict) else ())
        if isinstance(check, dict) and "passed" in check
    }
    return Validation(on=REAL_FOOTAGE, closed_loop=False, results=checks) if checks else None
