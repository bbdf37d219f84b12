"""One recording of a batch: replaying it, and knowing when that has been done."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from selfdrive_e2e import __version__
from selfdrive_e2e.bundle import Bundle, load_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.isolated import Failure
from selfdrive_e2e.recordings.footage import Hints, Step
from selfdrive_e2e.replay.batch.findings import Findings, findings_in
from selfdrive_e2e.replay.batch.recordings import Recording
from selfdrive_e2e.replay.out_folder import whole_replay
from selfdrive_e2e.replay.part import Part
from selfdrive_e2e.replay.run import write_replay
from selfdrive_e2e.replay.terminal import Warnings

REPLAYS = "replays"  # the folder of --out that holds a folder for each recording

Judge = Callable[[Step], float | None]


@dataclass(frozen=True)
class Model:
    """A bundle, as a worker on any machine finds it."""

    path: Path | None  # None: the shipped one
    digest: str

    @classmethod
    def at(cls, path: Path | None) -> "Model":
        return cls(path and path.absolute(), _digest(load_bundle(path)))

    def load(self) -> Bundle:
        bundle = load_bundle(self.path)
        if _digest(bundle) != self.digest:
            raise InputError(f"{bundle.path} is not the bundle that this batch began with")
        return bundle


@dataclass(frozen=True)
class Settings:
    """All that decides what a replay writes, apart from the recording."""

    hints: Hints
    part: Part
    model: Model
    compare: Model | None
    tolerance_mps2: float
    video: bool
    mcap: bool
    make_judge: Callable[[], Judge] | None = None  # a judge remembers one recording's past
    judge_digest: str = ""


@dataclass(frozen=True, eq=False)
class Job:
    recording: Recording
    out: Path
    fingerprint: str  # of the settings, and of the names, sizes and times of the files
    size_bytes: int

    @classmethod
    def of(cls, recording: Recording, settings: Settings, batch_out: Path) -> "Job":
        stats = [(file.name, file.stat()) for file in recording.files(settings.hints)]
        files = [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
        models = [model and model.digest for model in (settings.model, settings.compare)]
        outputs = settings.tolerance_mps2, settings.video, settings.mcap, settings.judge_digest
        text = ascii((__version__, settings.hints, settings.part, models, outputs, files))
        out = batch_out.absolute() / REPLAYS / recording.folder_name
        return cls(recording, out, hashlib.sha256(text.encode()).hexdigest(), sum(size for _, size, _ in files))

    def earlier_findings(self) -> Findings | None:
        summary = whole_replay(self.out)
        return findings_in(summary) if summary and summary.get("fingerprint") == self.fingerprint else None


def replay_job(settings: Settings, threads: int, job: Job) -> Findings | Failure:
    warnings = Warnings()
    try:
        summary = write_replay(
            job.recording.open(settings.hints, warnings.add),
            settings.model.load(),
            job.out,
            video=settings.video,
            warnings=warnings,
            compare=settings.compare.load() if settings.compare else None,
            tolerance_mps2=settings.tolerance_mps2,
            judge=settings.make_judge() if settings.make_judge else lambda _: None,
            part=settings.part,
            threads=threads,
            mcap=settings.mcap,
            fingerprint=job.fingerprint,
        )
    except (InputError, OSError) as error:
        return failure_of(error)
    return Findings.model_validate(summary)


def failure_of(error: InputError | OSError) -> Failure:
    named = isinstance(error, OSError) and error.filename and error.strerror and f"{error.filename}: {error.strerror}"
    return Failure(named or str(error))


def _digest(bundle: Bundle) -> str:
    return hashlib.sha256(bundle.manifest.model_dump_json().encode()).hexdigest()  # which holds the graph's own
