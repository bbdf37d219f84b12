"""The Bellman kernel against vectorised PyTorch, on the paper's grid: `python -m selfdrive_e2e.benchmarks.bellman`."""

import argparse
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from selfdrive_e2e.benchmarks.race import one_core, race
from selfdrive_e2e.csrc.bellman import backup
from selfdrive_e2e.trainer.hardware import keep_freed_memory
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.grids import PAPER
from selfdrive_e2e.trainer.teachers.rails.induction import Induction

TARGET = 10.0


def torch_backup(shape: tuple[int, ...], moves: Tensor, discount: float) -> Callable[[Tensor, Tensor], Tensor]:
    """Factorised as in the paper: one product for speed and heading, and one `grid_sample` for position.

    All that depends on the moves alone is computed here, outside the timing.
    """
    speeds, headings, rows, columns = shape
    speed, heading, down, along, reward = moves.flatten(0, 2).unbind(-1)
    by_speed, by_heading = (
        (1 - (place[:, None] - torch.arange(count)).abs()).clamp(min=0)
        for place, count in ((speed, speeds), (heading, headings))
    )
    mixture = discount * (by_speed[:, :, None] * by_heading[:, None]).flatten(1)
    x = (2 * (torch.arange(columns) + along[:, None, None]) + 1) / columns - 1
    y = (2 * (torch.arange(rows)[:, None] + down[:, None, None]) + 1) / rows - 1
    places = torch.stack(torch.broadcast_tensors(x, y), dim=-1)

    def run(following: Tensor, rewards: Tensor) -> Tensor:
        mixed = (mixture @ following.reshape(speeds * headings, -1)).view(-1, 1, rows, columns)
        moved = F.grid_sample(mixed, places, align_corners=False).add_(reward[:, None, None, None])
        return moved.view(speeds, headings, -1, rows, columns).amax(2).add_(rewards)

    return run


@torch.inference_mode()
def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    keep_freed_memory()
    moves = Induction(EgoModel(), PAPER).moves
    following, rewards = np.random.default_rng(0).random((2, *PAPER.shape), np.float32)
    peer = torch_backup(PAPER.shape, torch.from_numpy(moves), PAPER.discount)
    contestants: dict[str, Callable[[], np.ndarray]] = {
        "kernel": lambda: backup(following, rewards, moves, PAPER.discount),
        "PyTorch": lambda: peer(torch.from_numpy(following), torch.from_numpy(rewards)).numpy(),
    }
    with one_core():
        times_ms = race(contestants, turns=5)
    difference = np.abs(contestants["kernel"]() - contestants["PyTorch"]()).max()
    speedup = times_ms["PyTorch"] / times_ms["kernel"]
    print(", ".join(f"{name} {ms:.2f} ms" for name, ms in times_ms.items()), f"a backup, differing by {difference:.1e}")
    print(f"{speedup:.1f}x as fast; the target is {TARGET:g}x")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
