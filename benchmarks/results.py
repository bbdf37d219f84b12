"""Measure again every figure in docs/results.md that the committed weights decide. Run it in a clone.

It runs the same commands that a user would, and gathers what they print in results.md. A second run resumes.
"""

import argparse
import fnmatch
import hashlib
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing

RELEASED = Path("checkpoints", "small")
PUBLISHED_SEED = 1000
_FOOTAGE = {"--highway": "highway/solidWhiteRight.mp4", "--no-road": "parked-route", "--kitti": "kitti"}


@dataclass(frozen=True)
class Measurement:
    name: str
    commands: tuple[tuple[object, ...], ...]  # each is a module of this package, or "" for the command, and its words
    lacks: str = ""  # why it cannot run


def measurements(
    out: Path, footage: Path | None, limit: int | None, workers: int, openpilot: Path | None = None
) -> Iterator[Measurement]:
    subset = ("--limit", limit) if limit else ()

    def scored(name: str, *flags: object, weights: str = "", export: Sequence[str] = ("--symmetric",)) -> Measurement:
        """Of the shipped bundle, or of an export of other `weights`."""
        bundle = out / f"{name.partition('.')[0]}.bundle"
        first = (("", "export", RELEASED / f"{weights}.safetensors", *export, "--out", bundle),) if weights else ()
        model = ("--model", bundle) if weights else ()
        return Measurement(name, (*first, ("", "eval", *model, *flags, "--json", out / f"{name}.json")))

    def driven(name: str, suite: str, *flags: object, weights: str = "", export: str = "--symmetric") -> Measurement:
        flags = ("--suite", suite, *flags, *subset, "--workers", workers)
        return scored(f"{name}.{suite}", *flags, weights=weights, export=export.split())

    lanes = ("lane_center", "lane_change")
    every = (*lanes, "stress", "longitudinal")
    yield from (driven("shipped", suite) for suite in (*every, "leads", "calibration", "junctions", "people", "damage"))
    yield driven("true-state", "leads", "--pilot", "true-state")
    through = ("--openpilot", openpilot or Path("OPENPILOT"), "--seed", PUBLISHED_SEED)
    for name, flags, suites in (
        ("default", (), (*lanes, "longitudinal", "calibration", "lane_departure", "faults")),
        ("experimental", ("--experimental",), (*lanes, "longitudinal")),
        ("true-state", ("--pilot", "true-state"), ("longitudinal", "lane_departure")),
    ):
        for one in (driven(f"openpilot.{name}", suite, *through, *flags) for suite in suites):
            yield replace(one, lacks="" if openpilot else "it needs --openpilot")
    yield from (driven("wire", suite, "--wire") for suite in (*lanes, "longitudinal"))
    yield from (driven("metadrive", suite, "--sim", "metadrive") for suite in lanes)
    yield from (driven("tokenizer", suite, "--tokenizer", RELEASED / "tokenizer.safetensors") for suite in lanes)
    for pilot in ("true-state", "straight", "frozen"):
        yield from (driven(pilot, suite, "--pilot", pilot) for suite in (*lanes, "longitudinal"))
    for weights in ("off-policy", "steering-policy", "dreamt-policy"):
        yield from (driven(weights, suite, weights=weights) for suite in every)
        yield from (driven(f"{weights}.metadrive", suite, "--sim", "metadrive", weights=weights) for suite in lanes)
    for precision in ("fp16", "int8"):
        export = f"--symmetric --precision {precision}"
        yield from (driven(precision, suite, weights="policy", export=export) for suite in every)

    no_footage = "" if footage else "it needs --footage"
    clips = (word for flag, name in _FOOTAGE.items() for word in (flag, (footage or Path("FOOTAGE")) / name))
    yield Measurement("footage", scored("footage", *clips).commands, no_footage)
    yield Measurement("real", scored("real", "--real", Path("benchmarks", "real.toml"), *subset).commands, no_footage)
    segment = next(iter(sorted((footage / _FOOTAGE["--no-road"]).glob("*--0"))), None) if footage else None
    yield Measurement("replay", (("benchmarks.replay_speed", segment or "SEGMENT"),), no_footage)

    candidates = (RELEASED / f"{name}.safetensors" for name in ("steering-policy", "off-policy", "dreamt-policy"))
    choose = ("--choose", *candidates, "--euler-steps", 3, "--limit", limit or 48)
    for name, words in (
        ("dreams", ("dream", "--score", *subset)),
        ("choice", ("dream", *choose)),
        ("speed", ("bench",)),
    ):
        yield Measurement(name, (("", *words, "--json", out / f"{name}.json"),))
    yield Measurement("shortcut", (("benchmarks.shortcut", RELEASED / "steering-policy.safetensors"),))
    for name in ("bellman", "reprojection", "imported_depth", "faults", "soak"):
        yield Measurement(name, ((f"benchmarks.{name}",),))


def _words(command: tuple[object, ...]) -> list[str]:
    module, *words = map(str, command)
    return ["-m", f"selfdrive_e2e.{module}".rstrip("."), *words]


def _heading(measurement: Measurement, weights: str) -> str:
    lines = (f"$ python {shlex.join(_words(command))}\n" for command in measurement.commands)
    return f"# weights {weights}\n{''.join(lines)}"


def _weights_checksum() -> str:
    digest = hashlib.sha256(load_bundle().model)
    for path in sorted(RELEASED.glob("*.safetensors")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _run(measurement: Measurement, done: set[tuple[object, ...]]) -> tuple[str, bool]:
    """What its commands print, and whether all succeed. An export that others share runs once."""
    printed = []
    for command in (command for command in measurement.commands if command not in done):
        with subprocess.Popen([sys.executable, *_words(command)], stdout=subprocess.PIPE, text=True) as process:
            for line in process.stdout or ():
                print(f"  {line}", end="", flush=True)
                printed.append(line)
        if process.returncode:
            return "".join(printed), False
        done.add(command)
    return "".join(printed), True


def regenerate(chosen: Sequence[Measurement], out: Path) -> list[str]:
    """Returns the names of those that failed."""
    weights, sections, failed, done = _weights_checksum(), [], [], set[tuple[object, ...]]()
    out.mkdir(parents=True, exist_ok=True)
    for number, measurement in enumerate(chosen, 1):
        path, heading = out / f"{measurement.name}.txt", _heading(measurement, weights)
        text = path.read_text("utf-8", "replace") if path.is_file() else ""
        print(f"[{number}/{len(chosen)}] {measurement.name}", flush=True)
        measured = text.startswith(f"{heading}\n")
        if not measured and measurement.lacks:
            text = f"{heading}NOT RUN: {measurement.lacks}\n"
        elif not measured:
            start_s = time.monotonic()
            printed, succeeded = _run(measurement, done)
            if succeeded:
                text = f"{heading}\n{printed}took {time.monotonic() - start_s:.0f} s\n"
                with replacing(path) as partial:
                    partial.write_text(text, "utf-8")
            else:  # a benchmark fails when it misses a target, and its figures still count
                failed.append(measurement.name)
                text = f"{heading}{printed}FAILED\n"
        sections.append(f"## {measurement.name}\n\n```\n{text}```\n")
    with replacing(out / "results.md") as partial:
        partial.write_text("\n".join(["# Results\n", *sections]), "utf-8")
    return failed


def _chosen(args: argparse.Namespace) -> list[Measurement]:
    if (args.limit is not None and args.limit < 1) or args.workers < 1:
        raise InputError("--limit and --workers must be at least 1")
    if not RELEASED.is_dir():
        raise InputError(f"there is no {RELEASED} here: run this in a clone")
    for name in _FOOTAGE.values() if args.footage else ():
        if not (args.footage / name).exists():
            raise InputError(f"--footage {args.footage} holds no {name}")
    every = list(measurements(args.out, args.footage, args.limit, args.workers, args.openpilot))
    for pattern in args.only:
        if not fnmatch.filter((one.name for one in every), pattern):
            raise InputError(f"--only {pattern} matches nothing: --list shows the names")
    return [one for one in every if any(fnmatch.fnmatch(one.name, pattern) for pattern in args.only)]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("runs", "results"), metavar="DIR", help="default: %(default)s")
    add("--footage", type=Path, metavar="DIR", help=f"real footage: holds {', '.join(_FOOTAGE.values())}")
    add("--openpilot", type=Path, metavar="DIR", help="a built checkout, to drive through")
    add("--only", nargs="+", default=["*"], metavar="NAME", help="these measurements; * matches anything")
    add("--limit", type=int, metavar="N", help="only N scenarios of each suite")
    add("--workers", type=int, default=os.cpu_count() or 1, metavar="N", help="default: one a core")
    add("--list", action="store_true", help="print the commands, and run none")
    args = parser.parse_args(argv)
    try:
        chosen = _chosen(args)
        if args.list:
            print(*(f"{one.name}: python {shlex.join(_words(one.commands[-1]))}" for one in chosen), sep="\n")
            return 0
        failed = regenerate(chosen, args.out)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(f"wrote {args.out / 'results.md'}" + f"; these failed: {', '.join(failed)}" * bool(failed))
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
