"""The `selfdrive-e2e` command.

Each command is a module here with `add_arguments(parser)` and `run(args) -> int`. Only the chosen one is imported,
and it keeps its heavy imports inside `run`, so `--help` is instant and needs no extra. The exception is a training
stage's `--help`, which comes from the stage's own file.
"""

import argparse
import importlib
import os
import signal
import sys
from collections.abc import Sequence

from selfdrive_e2e import __version__
from selfdrive_e2e.cli.extras import remedy
from selfdrive_e2e.errors import InputError

PROGRAM = "selfdrive-e2e"

COMMANDS = {
    "demo": "drive a generated road in closed loop and write a video",
    "replay": "run the policy over a route, a video or a folder of images",
    "daemon": "run on the vehicle, in place of openpilot's modeld",
    "launcher": "have openpilot's manager or systemd start the daemon, or undo that",
    "shadow": "summarise where the policy and the stock model disagreed",
    "data": "generate, import or inspect drives to train on",
    "train": "train one stage of the policy, or fine-tune it",
    "dream": "film or score the world model",
    "export": "turn a checkpoint into a bundle or a plain ONNX file",
    "convert": "turn openpilot's own model into a bundle",
    "eval": "score a bundle",
    "bench": "measure speed and memory against plain baselines",
    "doctor": "check that this machine can run the policy",
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = next((word for word in arguments if not word.startswith("-")), None)
    try:
        args = _parser(command, arguments).parse_args(arguments)
        status: int = importlib.import_module(f"{__name__}.{command}").run(args)
        sys.stdout.flush()  # a closed pipe is reported here, not at interpreter exit
    except KeyboardInterrupt:
        print(f"{PROGRAM}: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except InputError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename and error.strerror else str(error))
    except ModuleNotFoundError as error:
        if (message := remedy(str(command), error)) is None:
            raise
        return _fail(message)
    return status


def _parser(chosen: str | None, words: Sequence[str] | None = None) -> argparse.ArgumentParser:
    """With the `words` that are to be parsed, the flags of a stage that they do not name are left out."""
    parser = argparse.ArgumentParser(prog=PROGRAM, description="An end-to-end driving policy.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        subparser = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if name == chosen:
            add_arguments = importlib.import_module(f"{__name__}.{name}").add_arguments
            add_arguments(subparser, words) if name == "train" else add_arguments(subparser)
    return parser


def _fail(message: str) -> int:
    print(f"{PROGRAM}: error: {message}", file=sys.stderr)
    return 1
