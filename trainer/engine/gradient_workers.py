"""Extra processes that each add one batch's gradient to every step.

On a CPU this is much faster than PyTorch's own threads, which wait for each other after every small operation.
"""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection

import torch
from torch import Tensor

from selfdrive_e2e.errors import InputError


class GradientWorkers:
    """Forks at once. The weights are shared memory, so a worker always has the leader's newest.

    `prepare(step, rank)` loads a batch and returns the function that fills the gradients from it.
    """

    def __init__(
        self, count: int, parameters: Sequence[Tensor], prepare: Callable[[int, int], Callable[[], object]]
    ) -> None:
        self._parameters, self._prepare = parameters, prepare
        self._pipes: list[Connection] = []
        self._gradients: list[list[Tensor]] = []
        self._processes = []
        context = multiprocessing.get_context("fork")
        for rank in range(1, count + 1):
            for parameter in parameters:
                parameter.share_memory_()
            self._gradients.append([torch.zeros_like(parameter).share_memory_() for parameter in parameters])
            ours, theirs = context.Pipe()
            self._pipes.append(ours)
            self._processes.append(context.Process(target=self._work, args=(rank, theirs), daemon=True))
            self._processes[-1].start()
            theirs.close()

    def start(self, step: int) -> None:
        for pipe in self._pipes:
            with suppress(OSError):  # a dead worker is reported when its gradient is due
                pipe.send_bytes(str(step).encode())

    def average_gradients(self) -> None:
        """Wait for the step that was started, and replace this process's gradients with everyone's mean."""
        for pipe, gradients in zip(self._pipes, self._gradients, strict=True):
            try:
                failure = pipe.recv_bytes().decode()
            except (EOFError, OSError):
                failure = "a training process died: run the same command to go on from the last save"
            if failure:
                raise InputError(failure)
            for parameter, gradient in zip(self._parameters, gradients, strict=True):
                if parameter.grad is not None:
                    parameter.grad.add_(gradient)
        for parameter in self._parameters if self._pipes else ():
            if parameter.grad is not None:
                parameter.grad.div_(len(self._pipes) + 1)

    def close(self) -> None:
        for pipe, process in zip(self._pipes, self._processes, strict=True):
            pipe.close()
            process.join()

    def _work(self, rank: int, leader: Connection) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)  # the leader saves first, and then hangs up
        for pipe in self._pipes:
            pipe.close()  # or the leader's death would go unnoticed
        torch.set_num_threads(1)
        try:
            step = int(leader.recv_bytes())
            backward = self._prepare(step, rank)
            while True:
                backward()
                for parameter, gradient in zip(self._parameters, self._gradients[rank - 1], strict=True):
                    gradient.zero_() if parameter.grad is None else gradient.copy_(parameter.grad)
                leader.send_bytes(b"")
                step += 1
                backward = self._prepare(step, rank)  # while the leader updates the weights
                leader.recv_bytes()
        except InputError as error:
            with suppress(OSError):  # the leader may have hung up first
                leader.send_bytes(str(error).encode())
        except (EOFError, OSError):
            return
