"""A node that imports recordings. Its key is of their files and settings, since imports differ between machines."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from selfdrive_e2e.drives.drive import find_drives
from selfdrive_e2e.drives.importing.curation import Curation
from selfdrive_e2e.drives.importing.discovery import find_sources, folder_name, source_files
from selfdrive_e2e.drives.importing.job import Options, Outcome, import_source
from selfdrive_e2e.drives.importing.listing import read_table
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.drives.importing.source_record import SourceRecord
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.detector_file import detector_path
from selfdrive_e2e.jobs.workers import cores, in_workers
from selfdrive_e2e.recipes.node import Context, Estimate
from selfdrive_e2e.recipes.product_nodes import MAX_WORKERS, RecordedNode
from selfdrive_e2e.recordings.video import VideoFile
from selfdrive_e2e.replay.terminal import printable

MAX_RECORDINGS = 1000
_USUAL_LENGTH_S = 60.0  # of a recording that is not a video
_KEYFRAMES_S, _FRAME_S, _PIXEL_BYTES = 1.8, 0.02, 3.6  # on one core for each second of footage, and each stored frame

Job = tuple[Options, Source]


class Footage(BaseModel):
    """Any other key of the node is a default for its recordings."""

    model_config = ConfigDict(extra="forbid")

    root: Path
    recordings: list[dict[str, Any]] = Field(min_length=1, max_length=MAX_RECORDINGS)
    detector: Literal["detr", "none"] = "detr"
    depth: bool = True
    left_hand_traffic: bool = False
    simulated: bool = False


class FootageNode(RecordedNode):
    PRODUCT = "drives"

    def __init__(self, name: str, kind: str, table: dict[str, Any], context: Context) -> None:
        super().__init__(name, kind, table, context)
        own = {key: value for key, value in table.items() if key in Footage.model_fields}
        defaults = {key: value for key, value in table.items() if key not in own}
        self._config, self.output = self._configured(Footage, own), context.out / name
        if self._config.root in context.used:
            raise InputError(f"nodes.{name}.root takes a folder of recordings, which no node makes")
        jobs: dict[str, Job] = {}
        for number, recording in enumerate(self._config.recordings, 1):
            try:
                for job in self._jobs_of(defaults | recording):
                    if jobs.setdefault(_folder_of(job), job) is not job:
                        raise InputError(f"{job[1].path} is listed twice")
            except (InputError, OSError) as error:
                raise InputError(f"nodes.{name}, recording {number}: {error}") from None
        self._jobs = list(jobs.values())
        made_from = [
            (options.digest(), SourceRecord.of(source_files(source, options.hints)).contents)
            for options, source in self._jobs
        ]
        self.key = self._key_of(sorted(made_from), self._config.detector)

    @property
    def superseded(self) -> Path:
        return self.output

    def estimate(self) -> Estimate:
        seconds = frames = 0.0
        for options, source in self._jobs:
            start_s, end_s = options.curation.span_s
            length_s = max(min(end_s, _length_s(source)) - start_s, 0.0)
            seconds, frames = seconds + length_s, frames + length_s * options.curation.rate_hz
        pixels = sum(one.width * one.height for one in (self.context.preset.narrow, self.context.preset.wide))
        return Estimate((seconds * _KEYFRAMES_S + frames * _FRAME_S) / 2, frames * pixels * _PIXEL_BYTES)

    def _jobs_of(self, table: dict[str, Any]) -> list[Job]:
        config, cameras = self._config, (self.context.preset.narrow, self.context.preset.wide)
        paths, hints, curation = read_table(table, config.root, Curation)
        sources = find_sources(paths, stream=hints.stream)
        if hints.motion and (len(sources) != 1 or not hints.motion.is_file()):
            raise InputError(f"motion takes a file, for one video: {hints.motion}")
        options = Options(self.output, cameras, hints, config.depth, None, config.left_hand_traffic)
        return [(replace(options, real=not config.simulated, curation=curation), source) for source in sources]

    def _is_whole(self) -> bool:
        folders = (self.output / _folder_of(job) for job in self._jobs)
        return all(folder.is_dir() and find_drives(folder) for folder in folders)

    def _make(self) -> None:
        detector = detector_path(self._config.detector, lambda text: print(printable(text), flush=True))
        jobs = [(replace(options, detector=detector), source) for options, source in self._jobs]
        self.output.mkdir(exist_ok=True)
        for done, outcome in enumerate(in_workers(_imported, jobs, min(cores(), MAX_WORKERS)), 1):
            if outcome.state == "skipped":
                raise InputError(printable(f"nodes.{self.name}: {outcome.source}: {outcome.detail}"))
            print(printable(f"{done}/{len(jobs)} {outcome.state} {outcome.source}: {outcome.detail}"), flush=True)
            for warning in outcome.warnings:
                print(printable(f"warning: {outcome.source}: {warning}"), flush=True)


def _length_s(source: Source) -> float:
    if source.kind == "video" and source.path.is_file():
        with suppress(InputError):  # the import names the fault
            return VideoFile(source.path, lambda _: None, None).duration_s or _USUAL_LENGTH_S
    return _USUAL_LENGTH_S


def _folder_of(job: Job) -> str:
    return folder_name(job[0].curation.part_of(job[1]))


def _imported(job: Job) -> Outcome:
    return import_source(*job)
