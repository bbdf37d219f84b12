"""`selfdrive-e2e train STAGE`."""

import argparse
from collections.abc import Sequence

from selfdrive_e2e.cli import finetune, train_all
from selfdrive_e2e.trainer import registry


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str] | None = None) -> None:
    """A stage's flags need PyTorch. Given the `words` to be parsed, only the stage that they name gets its flags."""
    stages = parser.add_subparsers(dest="stage", metavar="STAGE", required=True)
    summary = "Run a recipe: its data, stages, export and scores. Run it again to do what is missing or changed."
    train_all.add_arguments(stages.add_parser("all", help="run a recipe", description=summary, allow_abbrev=False))
    summary = "Train the shipped policy further on your drives, mixed with generated ones. Run it again to resume."
    finetune.add_arguments(
        stages.add_parser("finetune", help="from your drives to a bundle", description=summary, allow_abbrev=False)
    )
    named = [word for word in words or () if not word.startswith("-")][1:2]
    for name, (_, summary) in registry.STAGES.items():
        description = f"{summary[0].upper()}{summary[1:]}. If --out holds a run, it resumes."
        stage = stages.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if words is None or name in named:
            from selfdrive_e2e.cli.config_flags import add_flags

            add_flags(stage, registry.config_type(name))


def run(args: argparse.Namespace) -> int:
    if args.stage in ("all", "finetune"):
        return (train_all if args.stage == "all" else finetune).run(args)
    from selfdrive_e2e.cli.config_flags import config_from

    return registry.train(args.stage, config_from(args, registry.config_type(args.stage)))
