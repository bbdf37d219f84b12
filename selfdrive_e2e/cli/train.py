"""`selfdrive-e2e train STAGE`."""

import argparse
from pathlib import Path

_STAGES = {
    "extractor": "train the feature extractor on pairs of frames",
    "temporal": "train the temporal policy, off-policy, on a frozen extractor's features",
}
_MAX_THREADS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    stages = parser.add_subparsers(dest="stage", metavar="STAGE", required=True)
    for name, summary in _STAGES.items():
        stage = stages.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}. If --out holds a run, it resumes, with its settings as defaults.",
            allow_abbrev=False,
        )
        add = stage.add_argument
        add("--data", type=Path, nargs="+", action="extend", required=True, metavar="DIR", help="folders of drives")
        add("--val", type=Path, nargs="+", action="extend", default=[], metavar="DIR",
            help="folders of held-out drives (default: about 1 in 32 of --data)")  # fmt: skip
        add("--out", type=Path, required=True, metavar="DIR", help="the run's folder: weights, resume state and logs")
        if name == "extractor":
            add("--preset", help="tiny, small or paper (default: small)")
            add("--init", type=Path, metavar="FILE", help="a checkpoint whose weights a new run starts from")
        else:
            add("--init", type=Path, metavar="FILE", help="the extractor's checkpoint, or a policy's to train further")
            add("--cache", type=Path, metavar="DIR", help="where features are kept (default: features in --out)")
        add("--max-drives", type=_positive, metavar="N", help="train on only the first N drives")
        add("--steps", type=_positive, metavar="N", help="the step at which the learning rate reaches zero")
        add("--batch-size", type=_positive, metavar="N", help="samples in a step, for each process")
        add("--lr", type=float, help="the peak learning rate")
        add("--ema", type=float, metavar="DECAY", help="write a moving average of the weights, such as 0.999")
        add("--seed", type=int, help="fixes the first weights and every batch (default: 0)")
        add("--processes", type=_positive, metavar="N", help="one-thread processes, each with a batch (default: 1)")
        add("--threads", type=_positive, metavar="N", help="PyTorch threads (default: one a core)")
        add("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")


def run(args: argparse.Namespace) -> int:
    import torch

    from selfdrive_e2e.trainer.stages.hardware import keep_freed_memory
    from selfdrive_e2e.trainer.stages.launch import Request, train_extractor, train_temporal
    from selfdrive_e2e.trainer.stages.run import Settings

    keep_freed_memory()
    torch.set_flush_denormal(True)  # arithmetic on them is slow, and decaying moments get there
    if args.threads:
        torch.set_num_threads(min(args.threads, _MAX_THREADS))
    request = Request(
        out=args.out,
        data=args.data,
        val=args.val,
        init=args.init,
        preset=getattr(args, "preset", None),
        max_drives=args.max_drives,
        cache=getattr(args, "cache", None),
        device=args.device,
        settings={name: getattr(args, name) for name in Settings.model_fields},
    )
    return train_extractor(request) if args.stage == "extractor" else train_temporal(request)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)
