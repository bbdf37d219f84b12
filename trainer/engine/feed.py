"""The drives that a run learns from: stored ones a shard at a time, or a mixture of sources through a moving window."""

import math
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any, Generic

from selfdrive_e2e import roadgen
from selfdrive_e2e.drives.drive import Drive
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.jobs.workers import cores
from selfdrive_e2e.trainer.data import stream
from selfdrive_e2e.trainer.data.mixture import Mixture, Window
from selfdrive_e2e.trainer.data.sampling import step_recall
from selfdrive_e2e.trainer.data.selection import Selection, select_drives
from selfdrive_e2e.trainer.data.shards import Loaded, Loading, Rotation, Shard, Shards
from selfdrive_e2e.trainer.data.sources import Generated, Stored
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import StageConfig
from selfdrive_e2e.trainer.presets import TINY

STREAM_NAME = "stream"
MOVES_A_TURN = 8  # few, because each move loads the labels of the whole window again
MAX_DEFAULT_GENERATORS = 4  # each may hold PyTorch and a drive, in up to a gigabyte


def stored_drives(config: StageConfig) -> Selection:
    folders = [*config.data, *(source.folder for source in config.sources if isinstance(source, Stored))]
    if not folders and not (config.sources and config.val):
        raise InputError("give folders of drives with --data, or generated --sources and held-out drives with --val")
    drives = select_drives(folders, config.val, config.max_drives, config.NEEDS)
    held_out = (drive.provenance for drive in drives.held_out.values())
    require_distinct_seeds(config, [about.get("seed") for about in held_out if about.get("source") == "generated"])
    return drives


def require_distinct_seeds(config: StageConfig, held_out: Collection[object]) -> None:
    seeds = [source.seed for source in generated_sources(config)]
    if len(set(seeds)) < len(seeds) or any(seed in held_out for seed in seeds):
        raise InputError("each generated source needs a seed of its own, which no held-out drive has")


def generated_sources(config: StageConfig) -> list[Generated]:
    return [source for source in config.sources if isinstance(source, Generated)]


def data_weight(config: StageConfig) -> float:
    """Among sources, `--data` is one more. Its weight is 1, unless `--imported-share` gives its share."""
    return config.imported_share / (1 - config.imported_share) * sum(one.weight for one in config.sources) or 1.0


def turns_at(config: StageConfig, step: int) -> float:
    """How often the window has been replaced by then."""
    samples = min(step, config.steps - 1) * config.batch_size * config.processes
    return math.floor(MOVES_A_TURN * samples / config.frame_reuse / config.window_frames) / MOVES_A_TURN


def remembered_windows(config: StageConfig) -> int:
    """Only a stage that reads no pictures has the setting, and only generated drives are ever left behind for good."""
    return getattr(config, "remembered_windows", 0) if generated_sources(config) else 0


def source_cameras(config: StageConfig, model_cameras: Cameras) -> Cameras:
    return model_cameras if config.NEEDS.pictures else (TINY.narrow, TINY.wide)


class Feed:
    def __init__(self, config: StageConfig, drives: Selection, cameras: Cameras, first_step: int) -> None:
        self._config, self._drives, self._first_step = config, drives, first_step
        self._folder = config.out / STREAM_NAME
        self._stream: stream.Stream | None = None
        self._mixture: Mixture | None = None
        if config.sources:
            sources = generated_sources(config), self._stored_sources()
            cameras, remembered = source_cameras(config, cameras), remembered_windows(config)
            self._mixture = Mixture(*sources, cameras, config.window_frames, config.seed, remembered)

    def describe(self) -> dict[str, Any]:
        """For a checkpoint's provenance."""
        record = self._drives.describe()
        if generated := generated_sources(self._config):
            about = record["train"]["provenance"]
            stored = about.get("source", [None] if self._drives.train else [])
            about["source"] = [*(name for name in stored if name != "generated"), "generated"]
            streamed = [one.provenance() for one in generated]
            if borrowed := [one["borrowed"] for one in streamed if "borrowed" in one]:
                about["borrowed"] = [*about.get("borrowed", []), borrowed[0]]
            record["train"] |= {"generator": roadgen.VERSION, "streamed": streamed}
        return record

    def loading(self, load: Callable[[Shard], Loaded], prepare: stream.Prepare | None = None) -> Loading[Loaded]:
        """`load` turns drives into what batches are drawn from. Call this once.

        `prepare` is sent to the generator's processes, where it fills the caches that `load` will read.
        """
        config, mixture = self._config, self._mixture
        if mixture is None:
            sizes = config.shard_frames, config.shard_steps, config.imported_share
            return Shards(self._drives.train, Rotation(config.seed, config.processes, *sizes), load)
        if generated_sources(config):
            self._start_stream(mixture, prepare)
        return _Windows(config, mixture, self._stream, load)

    def advance(self, oldest_step: int, newest_step: int) -> None:
        """Say which steps' drives may be read from now on."""
        if self._stream:
            last = turns_at(self._config, self._config.steps)
            self._stream.generate_until(min(turns_at(self._config, newest_step) + stream.AHEAD_TURNS, last))
            self._stream.delete_before(turns_at(self._config, oldest_step))

    def await_drives(self, step: int, interrupted: Callable[[], bool]) -> bool:
        """Wait for those that enter the window at `step`. False if any rank is interrupted first."""
        turns = turns_at(self._config, step)
        if not (self._stream and self._mixture) or turns == turns_at(self._config, step - 1):
            return True
        there = all(self._stream.wait_for(order, interrupted) for order in self._mixture.window(turns).generated)
        return not ranks.largest(int(not there))[0]

    def close(self) -> None:
        if self._stream:
            self._stream.close()

    def clear(self) -> None:
        """The run is finished, and has no more use for what it generated."""
        if self._stream:
            self._stream.close()
            ranks.wait_for_all()
            if not ranks.rank():
                stream.clear(self._folder, self._config.cache_folder)

    def _start_stream(self, mixture: Mixture, prepare: stream.Prepare | None) -> None:
        config, turns = self._config, turns_at(self._config, self._first_step)
        if not ranks.rank():
            stream.tidy(self._folder, config.cache_folder, mixture, turns)
        ranks.wait_for_all()
        workers = stream.Workers(config.generators or min(cores(), MAX_DEFAULT_GENERATORS), ranks.rank(), ranks.count())
        self._stream = stream.Stream(mixture, self._folder, config.cache_folder, turns, workers, prepare)
        if self._first_step < config.steps:
            _await_window(self._stream, mixture, turns)

    def _stored_sources(self) -> list[tuple[float, dict[str, Drive]]]:
        config, left, found = self._config, dict(self._drives.train), []
        for source in config.sources:
            if isinstance(source, Stored):
                keys = [key for key, drive in left.items() if drive.path.is_relative_to(source.folder)]
                if not keys:
                    raise InputError(f"{source.folder} has no drive that this stage can train on and is not held out")
                found.append((source.weight, {key: left.pop(key) for key in keys}))
        return found + ([(data_weight(config), left)] if left else [])


def _await_window(source: stream.Stream, mixture: Mixture, turns: float) -> None:
    """This takes minutes. So it comes before the loop, which holds back a signal until its step is done."""
    orders = mixture.between(mixture.oldest_needed(turns), turns)
    frames = sum(order.spec.clips * order.spec.clip_frames for order in orders)
    progress = Progress("first window of drives", 0, len(orders), "frames", frames / len(orders))
    print("generating the first window of drives", flush=True)
    try:
        for done, order in enumerate(orders, 1):
            source.wait_for(order)
            progress.update(done)
    except BaseException:
        source.close()
        raise


class _Windows(Generic[Loaded]):
    """All processes hold the same window, and draw different samples from it."""

    def __init__(
        self, config: StageConfig, mixture: Mixture, source: stream.Stream | None, load: Callable[[Shard], Loaded]
    ) -> None:
        self._config, self._mixture, self._stream, self._load = config, mixture, source, load
        self._window_at = lru_cache(maxsize=1)(mixture.window)  # it is the same for many steps
        self._held: tuple[Window, Loaded] | None = None
        self._remembered: dict[int, Loaded] = {}

    def at(self, batch: int) -> Loaded:
        window = self._window_at(self._turns(batch))
        if self._held is None or self._held[0] != window:
            self._held = None  # free it first
            self._held = window, self._loaded(window, pictures=True)
        return self._held[1]

    def recall(self, batch: int) -> Loaded:
        present = self.at(batch)  # always, or the run would not wait for the generator
        turns = self._mixture.remembered(self._turns(batch))
        if not turns or (chosen := step_recall(self._config.seed, batch, len(turns) + 1)) == len(turns):
            return present
        self._remembered = {turn: loaded for turn, loaded in self._remembered.items() if turn in turns}
        if (turn := turns[chosen]) not in self._remembered:
            self._remembered[turn] = self._loaded(self._mixture.window(turn), pictures=False)
        return self._remembered[turn]

    def _turns(self, batch: int) -> float:
        return turns_at(self._config, batch // self._config.processes)

    def _loaded(self, window: Window, *, pictures: bool) -> Loaded:
        generated = self._stream.drives(window.generated, pictures=pictures) if self._stream else []
        return self._load(generated + self._mixture.stored_shard(window))
