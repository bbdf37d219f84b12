"""The nodes that train nothing: stored drives, a bundle, and its scores. Each keeps its key in a record of its own."""

import json
import math
from abc import abstractmethod
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

from selfdrive_e2e import roadgen
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.generator import GENERATOR_VERSION
from selfdrive_e2e.eval.results import SUITE_SIZES, score_bundle
from selfdrive_e2e.export.bundling import DEFAULT_SMOOTHING_S, export_checkpoint
from selfdrive_e2e.export.validation import add_scores, read_results, with_results
from selfdrive_e2e.files import write_json
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.jobs.workers import cores
from selfdrive_e2e.manifest import MAX_SMOOTHING_S
from selfdrive_e2e.recipes.node import Context, Estimate, Node, State, generating_s, paths_in
from selfdrive_e2e.roadgen.generate import generate_drives
from selfdrive_e2e.trainer.data.sources import Scenes
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.storage.checkpoint import checkpoint_hash

RECORD_VERSION = 1
RECORDS_NAME = ".nodes"
MAX_WORKERS = 8  # each holds a drive or a simulator in memory
_MIN_CLIPS = 8
_EXPORT_S, _BUNDLE_BYTES = 40.0, {"tiny": 1e6, "small": 1e7, "paper": 1e8}
_SCENARIO_S, _SCENARIO_PIXEL_S = 0.5, 1.5e-5  # on two cores

UsualSuite = Literal["lane_center", "lane_change", "stress", "longitudinal", "leads"]
Suite = Literal[UsualSuite, "junctions", "people", "damage"]


class RecordedNode(Node):
    """Under torchrun, the first rank does the work."""

    def state(self) -> State:
        if not self.output.exists():
            return State.MISSING
        try:
            record = json.loads(self._record_path.read_bytes())
            if (record["format_version"], record["key"]) != (RECORD_VERSION, self.key):
                return State.CHANGED
            if not record["done"]:
                return State.BEGUN
            return State.DONE if self._made_from() in (None, record["from"]) and self._is_whole() else State.BEGUN
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return State.CHANGED

    def run(self) -> int:
        if not ranks.rank():
            self._record(done=False)
            self._make()
            self._record(done=True)
        return 0

    @abstractmethod
    def _make(self) -> None: ...

    def _made_from(self) -> str | None:
        """The hash of what it is made from, if that is on this machine."""
        return None

    def _is_whole(self) -> bool:
        return True

    @property
    def _record_path(self) -> Path:
        return self.context.out / RECORDS_NAME / f"{self.name}.json"

    def _record(self, *, done: bool) -> None:
        self._record_path.parent.mkdir(exist_ok=True)
        record = {"format_version": RECORD_VERSION, "key": self.key, "from": self._made_from(), "done": done}
        write_json(self._record_path, record)


class Drives(Scenes):
    drives: int = Field(default=1, ge=1, le=100_000)
    clips: int = Field(default=100, ge=1, le=100_000)


class DrivesNode(RecordedNode):
    PRODUCT = "drives"

    def __init__(self, name: str, kind: str, table: dict[str, Any], context: Context) -> None:
        super().__init__(name, kind, table, context)
        config, self.output = self._configured(Drives, table), context.out / name
        clips = max(round(config.clips * min(2 * context.effort, 1)), min(_MIN_CLIPS, config.clips))
        cameras, paths = (context.preset.narrow, context.preset.wide), paths_in(config)
        self._spec = config.spec(cameras, clips)
        for setting, path in paths.items():
            self._require(path, setting, self.PRODUCT)
        self.seed, self._count = config.seed, max(round(config.drives * context.effort), 1)
        placeless = config.model_copy(update=dict.fromkeys(paths)).spec(cameras, clips)  # a path counts as its content
        self.key = self._key_of(repr(placeless), self._count, roadgen.VERSION, *paths.values())

    @property
    def superseded(self) -> Path:
        return self.output

    def estimate(self) -> Estimate:
        return Estimate(math.ceil(self._count / 2) * generating_s(self._spec), self._count * self._spec.size_bytes)

    def _is_whole(self) -> bool:
        return len(list(self.output.glob("seed*"))) == self._count

    def _make(self) -> None:
        self.output.mkdir(exist_ok=True)
        progress = Progress("drive", 0, self._count, "frames", self._spec.clips * self._spec.clip_frames)
        for done, _ in enumerate(generate_drives(self.output, self._spec, self._count, min(cores(), MAX_WORKERS)), 1):
            progress.update(done)


class Export(BaseModel):
    """As the flags of `export`."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    checkpoint: Path
    file: str | None = Field(default=None, pattern=r"^[\w-][\w.-]{0,100}\.(bundle|onnx)$")  # or else NODE.bundle
    precision: Literal["fp32", "fp16", "int8"] = "fp32"
    symmetric: bool = False
    smoothing_s: float = Field(default=DEFAULT_SMOOTHING_S, ge=0, le=MAX_SMOOTHING_S)


class ExportNode(RecordedNode):
    PRODUCT = "a bundle"

    def __init__(self, name: str, kind: str, table: dict[str, Any], context: Context) -> None:
        super().__init__(name, kind, table, context)
        self._config = config = self._configured(Export, table)
        self._require(config.checkpoint, "checkpoint", "a checkpoint")
        self.output = context.out / (config.file or f"{name}.bundle")
        self.key = self._key_of(config.model_dump())

    def built_on(self) -> list[Node]:
        return self.needs()

    def estimate(self) -> Estimate:
        return Estimate(_EXPORT_S, _BUNDLE_BYTES[self.context.preset.name])

    def _made_from(self) -> str | None:
        return checkpoint_hash(self._config.checkpoint) if self._config.checkpoint.exists() else None

    def _make(self) -> None:
        config = self._config
        options = config.model_dump(include={"precision", "symmetric"})
        export_checkpoint(config.checkpoint, self.output, config.smoothing_s, **options)
        print(f"wrote {self.output}", flush=True)


class Scores(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    bundle: Path
    suites: tuple[Suite, ...] = Field(default=get_args(UsualSuite), min_length=1)
    seed: int = Field(default=0, ge=0)
    limit: int | None = Field(default=None, ge=1)
    at_least: dict[Suite, Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=dict)  # shares passed


class ScoresNode(RecordedNode):
    """A bundle that the recipe exported is given its scores. One from elsewhere is only read."""

    PRODUCT = "scores"

    def __init__(self, name: str, kind: str, table: dict[str, Any], context: Context) -> None:
        super().__init__(name, kind, table, context)
        self._config = config = self._configured(Scores, table)
        self._require(config.bundle, "bundle", "a bundle")
        if unscored := config.at_least.keys() - config.suites:
            raise InputError(f"nodes.{name}.at_least names {min(unscored)}, which is not among its suites")
        self._limit, self.output = config.limit, context.out / f"{name}.json"
        if context.effort < 1:
            self._limit = max(round((config.limit or max(SUITE_SIZES.values())) * context.effort), 1)
        self.key = self._key_of(config.bundle, config.suites, config.seed, self._limit, GENERATOR_VERSION)

    def built_on(self) -> list[Node]:
        return self.needs()

    def estimate(self) -> Estimate:
        count = sum(min(SUITE_SIZES[suite], self._limit or SUITE_SIZES[suite]) for suite in self._config.suites)
        pixels = self.context.preset.narrow.width * self.context.preset.narrow.height
        return Estimate(count * (_SCENARIO_S + pixels * _SCENARIO_PIXEL_S), 1e5)

    def missed(self) -> list[str]:
        results = json.loads(self.output.read_bytes())
        tallies = {suite: (results[suite]["passed"], results[suite]["total"]) for suite in self._config.suites}
        print(f"{self.name}: " + ", ".join(f"{suite} {passed}/{total}" for suite, (passed, total) in tallies.items()))
        return [
            f"{suite} passed {passed} of {total}, under {self._config.at_least[suite]:.0%}"
            for suite, (passed, total) in tallies.items()
            if passed / total < self._config.at_least.get(suite, 0)
        ]

    def _made_from(self) -> str | None:
        bundle = self._config.bundle
        return json.dumps(load_bundle(bundle).manifest.identity, sort_keys=True) if bundle.exists() else None

    def _is_whole(self) -> bool:
        """An export that was done again has lost the scores."""
        bundle, results = self._config.bundle, read_results(self.output)
        if bundle not in self.context.used or not bundle.exists():
            return True
        manifest = load_bundle(bundle).manifest
        return with_results(manifest, [results]) == manifest

    def _make(self) -> None:
        config, workers = self._config, min(cores(), MAX_WORKERS)
        write_json(
            self.output, score_bundle(load_bundle(config.bundle), config.suites, config.seed, self._limit, workers)
        )
        if config.bundle in self.context.used:
            add_scores(config.bundle, config.bundle, [self.output])
