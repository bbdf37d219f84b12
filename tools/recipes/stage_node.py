"""A node that trains one stage. Its checkpoint holds its key, so that file alone says how far it has come."""

import math
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from selfdrive_e2e import roadgen
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recipes.node import Context, Estimate, Node, State, generating_s, paths_in
from selfdrive_e2e.recipes.product_nodes import DrivesNode
from selfdrive_e2e.trainer import registry
from selfdrive_e2e.trainer.data.mixture import Mixture
from selfdrive_e2e.trainer.data.sources import Stored
from selfdrive_e2e.trainer.data.stream import AHEAD_TURNS
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import Role, validated
from selfdrive_e2e.trainer.engine.feed import (
    data_weight,
    generated_sources,
    remembered_windows,
    require_distinct_seeds,
    source_cameras,
    turns_at,
)
from selfdrive_e2e.trainer.engine.run import (
    RESUME_NAME,
    node_key_of,
    restore_weights_file,
    saved_settings,
    weights_path,
)
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, checkpoint_hash, read_info

SEEDS_A_RUN = 1000  # `--seed` moves every node's seed on by this many
_START_S = 5.0
_REMEMBERED_FRAME_BYTES = 6700  # its labels, its world log and its features


class Cost(BaseModel):
    """A node's `estimate` table. It serves only `--dry-run` and the time left."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    samples_per_s: float = Field(default=300.0, gt=0)  # on two cores, from stored drives
    checkpoint_mb: float = Field(default=50.0, ge=0)


class StageNode(Node):
    PRODUCT = "a checkpoint"

    def __init__(self, name: str, kind: str, table: dict[str, Any], context: Context) -> None:
        super().__init__(name, kind, table, context)
        self._cost = validated(Cost, table.pop("estimate", {}), f"nodes.{name}.estimate")
        config_type = registry.config_type(kind)
        if "out" in table:
            raise InputError(f"nodes.{name}.out: a node's folder is its name, in --out")
        if "preset" in config_type.model_fields:
            table.setdefault("preset", context.preset.name)
        asked = self._configured(config_type, table | {"out": str(context.out / name)})
        steps, window_frames = max(round(asked.steps * context.effort), 1), float(asked.window_frames)
        if context.effort < 1:  # a short run would spend most of its time filling a whole window
            wanted_frames = steps * asked.batch_size * asked.processes / asked.frame_reuse
            window_frames = min(window_frames * math.sqrt(context.effort), wanted_frames)
        scaled = {
            "steps": steps,
            "window_frames": math.ceil(window_frames),
            "seed": asked.seed + SEEDS_A_RUN * context.seed,
            "device": context.device or asked.device,
        }
        given = {setting: getattr(asked, setting) for setting in asked.model_fields_set}
        self.config = config = validated(config_type, given | scaled, f"nodes.{name}")
        self._check_inputs()
        self.output = weights_path(kind, config)
        # Defaults are left out, so a release that adds a setting outdates nothing. `state` notices a changed default.
        keyed = set(config.fields_with(Role.SETTING, Role.DATA, Role.START, Role.TEACHER)) - {"steps"}
        generator = roadgen.VERSION if generated_sources(config) else None
        chosen = config.model_dump(include=keyed, exclude_defaults=True)
        self.key = self._key_of(chosen, repr(context.preset), generator)

    @property
    def product_key(self) -> str:
        return f"{self.key}-{self.config.steps}"  # more steps go on from its checkpoint, but outdate its users

    @property
    def superseded(self) -> Path:
        return self.config.out

    def state(self) -> State:
        if (info := self._last_checkpoint()) is None:
            return State.MISSING
        if node_key_of(info) != self.key or info.step > self.config.steps or self._differs_from(info):
            return State.CHANGED
        if info.step < self.config.steps or not info.metrics:
            return State.BEGUN
        return State.DONE if self._weights_match(info) else State.BEGUN

    def needs(self) -> list[Node]:
        if self.state() is not State.BEGUN:
            return super().needs()
        if self._lacks_only_weights_file():
            return []
        others = self.config.fields_with(Role.DATA, Role.TEACHER)
        return [node for path, node in self.context.used.items() if path in self._paths_in(others)]

    def built_on(self) -> list[Node]:
        starts = self._paths_in(self.config.fields_with(Role.START))
        return [node for path, node in self.context.used.items() if path in starts]

    def run(self) -> int:
        config, begun, only_weights = self.config, self.state() is State.BEGUN, self._lacks_only_weights_file()
        ranks.wait_for_all()
        if begun and only_weights:
            if not ranks.rank():
                restore_weights_file(config.out / RESUME_NAME, self.output)
            return 0
        if begun:  # what it started from need not be on this machine
            config = config.model_copy(update=dict.fromkeys(config.fields_with(Role.START)))
        return registry.train(self.kind, config, self.key)

    def estimate(self) -> Estimate:
        config, preset = self.config, self.context.preset
        info = self._last_checkpoint() if self.state() in (State.BEGUN, State.DONE) else None
        step = info.step if info else 0
        seconds = _START_S + (config.steps - step) * config.batch_size * config.processes / self._cost.samples_per_s
        working_bytes = 0.0
        if (generated := generated_sources(config)) and step < config.steps:
            weights = sum(source.weight for source in config.sources) + data_weight(config) * bool(config.data)
            share = sum(source.weight for source in generated) / weights
            cameras = source_cameras(config, (preset.narrow, preset.wide))
            mixture = Mixture(generated, [], cameras, round(share * config.window_frames), config.seed)
            window, turns = mixture.window(0).generated, turns_at(config, config.steps) - turns_at(config, step)
            seconds += (1 + turns) * sum(generating_s(order.spec) for order in window) / 2
            one_more_each = sum(spec.size_bytes for spec in {order.spec for order in window})
            working_bytes = (1 + AHEAD_TURNS) * sum(order.spec.size_bytes for order in window) + one_more_each
            remembered = min(remembered_windows(config), turns_at(config, config.steps))
            working_bytes += remembered * config.window_frames * _REMEMBERED_FRAME_BYTES
        return Estimate(seconds, self._cost.checkpoint_mb * 1e6, working_bytes)

    def _check_inputs(self) -> None:
        config = self.config
        for setting in config.fields_with(Role.DATA, Role.START, Role.TEACHER):
            product = "drives" if setting in config.fields_with(Role.DATA) else self.PRODUCT
            for path in self._paths_in([setting]):
                self._require(path, setting, product)
        stored = config.data or any(isinstance(source, Stored) for source in config.sources)
        if not stored and not (config.sources and config.val):
            raise InputError(f"nodes.{self.name} needs drives: `data`, which --input may give, or `mix` and `val`")
        held_out = (self.context.used.get(path) for path in config.val)
        require_distinct_seeds(config, {node.seed for node in held_out if isinstance(node, DrivesNode)})

    def _paths_in(self, settings: list[str]) -> list[Path]:
        values = [getattr(self.config, setting) for setting in settings]
        items = [item for value in values for item in (value if isinstance(value, tuple) else (value,))]
        within = [path for item in items if isinstance(item, BaseModel) for path in paths_in(item).values()]
        return [*(item for item in items if isinstance(item, Path)), *within]

    def _last_checkpoint(self) -> CheckpointInfo | None:
        return next((read_info(path) for path in (self.config.out / RESUME_NAME, self.output) if path.exists()), None)

    def _weights_match(self, last: CheckpointInfo) -> bool:
        """A run is killed between writing its two files, or only one of them is carried to another machine."""
        return self.output.exists() and (own := read_info(self.output)).step == last.step and bool(own.metrics)

    def _lacks_only_weights_file(self) -> bool:
        info = self._last_checkpoint()
        return bool(info and info.step == self.config.steps and info.metrics)

    def _differs_from(self, info: CheckpointInfo) -> bool:
        saved, free = saved_settings(info), ("steps", "processes")
        for name, value in self.config.settings().items():
            if name not in free and value is not None and saved.get(name, value) != value:
                return True
        for name in self.config.fields_with(Role.START):
            node = self.context.used.get(getattr(self.config, name))
            if node and node.state() is State.DONE and checkpoint_hash(node.output) != info.parents.get(name):
                return True
        return False
