"""Race a stage of the `small` recipe on its streamed sources against the same stage on stored drives.

python -m selfdrive_e2e.benchmarks.streaming
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from selfdrive_e2e.jobs.workers import cores, in_workers
from selfdrive_e2e.recipes.file import find_recipe, read_recipe
from selfdrive_e2e.recipes.graph import Options, build_nodes
from selfdrive_e2e.recipes.stage_node import StageNode
from selfdrive_e2e.roadgen.generate import write_generated_drive
from selfdrive_e2e.trainer import registry
from selfdrive_e2e.trainer.data.mixture import Mixture, Order
from selfdrive_e2e.trainer.engine.config import StageConfig
from selfdrive_e2e.trainer.engine.feed import generated_sources

TARGET = 0.85
WINDOW_FRAMES = 3000  # small, so that a short run generates at the rate of a long one
_CHECKPOINTS = Path("checkpoints", "small")  # of a clone
_PARENTS = {"init": "policy", "ego": "ego", "teacher": "planner"}


def samples_per_s(stage: str, config: StageConfig) -> float:
    """Between the first and the last step that were logged, so the start and the validation do not count."""
    registry.train(stage, config)
    first, *_, last = EventAccumulator(str(config.out / "tensorboard")).Reload().Scalars("train/total")
    return (last.step - first.step) * config.batch_size * config.processes / (last.wall_time - first.wall_time)


def _store(folder: Path, order: Order) -> None:
    write_generated_drive(folder / order.name, order.spec, order.number)


def main() -> None:
    parser = argparse.ArgumentParser(description="Race streamed training against training from stored drives.")
    parser.add_argument("--stage", choices=("extractor", "temporal", "policy"), default="extractor")
    parser.add_argument("--steps", type=int, default=300, help="of each run; at least 40 (default: %(default)s)")
    parser.add_argument("--frame-reuse", type=float, nargs="+", help="default: the recipe's")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, path = Path(scratch), find_recipe("small")
        node = build_nodes(read_recipe(path), path.parent, Options(folder))[args.stage]
        assert isinstance(node, StageNode)
        cameras = node.context.preset.narrow, node.context.preset.wide
        orders = Mixture(generated_sources(node.config), [], cameras, WINDOW_FRAMES, seed=10**6).window(0).generated
        list(in_workers(partial(_store, folder / "drives"), orders, cores()))
        for path in node.config.val:
            node.context.used[path].run()
        parents = {name: _CHECKPOINTS / f"{_PARENTS[name]}.safetensors" for name in node.config.checkpoints()}
        sizes = {"steps": max(args.steps, 40), "window_frames": WINDOW_FRAMES, "cache": folder / "cache"}
        config = node.config.model_copy(update=parents | sizes)
        stored = samples_per_s(args.stage, config.model_copy(update={"sources": (), "data": (folder / "drives",)}))
        streamed = {}
        for reuse in args.frame_reuse or [config.frame_reuse]:
            changes = {"frame_reuse": reuse, "out": folder / f"reuse-{reuse}"}
            streamed[reuse] = samples_per_s(args.stage, config.model_copy(update=changes))
    print(f"\nstored: {stored:.0f} samples/s")
    for reuse, rate in streamed.items():
        print(f"streamed, --frame-reuse {reuse:g}: {rate:.0f} samples/s, {rate / stored:.0%} (target: {TARGET:.0%})")


if __name__ == "__main__":
    main()
