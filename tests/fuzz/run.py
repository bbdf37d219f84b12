"""Fuzz the parsers, guided by coverage: `python -m tests.fuzz.run [TARGET ...]`. Needs `pip install atheris`."""

import argparse
import multiprocessing
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

WORK = Path(__file__).resolve().parents[2] / "build" / "fuzz"
LIMITS = ["-timeout=10", "-rss_limit_mb=1024"]  # seconds for one input, and memory for the process


def fuzz(name, seconds):
    """Ends the process, with an error at the first finding."""
    import atheris

    with atheris.instrument_imports(include=["selfdrive_e2e"]):
        from selfdrive_e2e.errors import InputError
        from tests.fuzz.targets import TARGETS

    def attempt(data):
        with suppress(InputError):
            TARGETS[name].parse(data)

    corpus = WORK / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-use_value_profile=1", *LIMITS]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], attempt)
    atheris.Fuzz()


def main():
    from tests.fuzz.targets import TARGETS

    parser = argparse.ArgumentParser(prog="python -m tests.fuzz.run", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"default: all of {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=30, help="for each target (default: %(default)s)")
    args = parser.parse_args()
    if unknown := set(args.targets) - set(TARGETS):
        parser.error(f"there is no target {min(unknown)}, only {', '.join(TARGETS)}")
    if args.seconds < 1:
        parser.error("--seconds must be at least 1")
    if find_spec("atheris") is None:
        parser.error("the fuzzer is not installed: pip install atheris")

    failed = []
    for name in args.targets or TARGETS:
        print(f"== {name}", flush=True)
        # A fresh interpreter, because atheris instruments a module as it is imported.
        process = multiprocessing.get_context("spawn").Process(target=fuzz, args=(name, args.seconds))
        process.start()
        process.join()
        if process.exitcode:
            failed.append(name)
    print(f"Findings in {', '.join(failed)}; the inputs are in {WORK}" if failed else "No findings")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
