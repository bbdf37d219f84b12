"""What the replay command says while it works."""

import sys
import time
from pathlib import Path
from typing import Any, Self

from rich.console import Console
from rich.progress import Progress

from selfdrive_e2e.recordings.footage import Footage
from selfdrive_e2e.recordings.timing import RATE_HZ
from selfdrive_e2e.replay.out_folder import OVERLAY, REPORT
from selfdrive_e2e.replay.part import WHOLE, Part

MAX_WARNINGS = 100
PLAIN_PROGRESS_S = 10.0
_LABELS = {
    "focal_px": ("focal length", "{:.0f} px"),
    "pitch_deg": ("pitch", "{:+.2f} deg"),
    "yaw_deg": ("yaw", "{:+.2f} deg"),
    "height_m": ("height", "{:.2f} m"),
    "speed_mps": ("speed", "{:.1f} m/s"),
    "fps": ("frame rate", "{:g} fps"),
}


class Warnings(list[str]):
    def add(self, message: str) -> None:
        """Keep each thing once, although footage is read more than once."""
        message = printable(message if len(self) < MAX_WARNINGS else "further warnings are left out")
        if message not in self:
            self.append(message)


class Terminal:
    """Findings go to standard output; warnings and progress (a bar, or a line now and then) to standard error."""

    def __init__(self) -> None:
        self.warnings = Warnings()
        console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bar = Progress(
            console=console, transient=True, disable=not console.is_terminal, redirect_stdout=sys.stdout.isatty()
        )
        self._task = self._bar.add_task("Reading the footage", total=None)
        self._done, self._of_total = 0, ""
        self._last_line_s = time.monotonic()

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Take the bar away. Warnings may follow."""
        if not self._bar.disable:
            self._bar.stop()

    def warn(self, message: str) -> None:
        said = len(self.warnings)
        self.warnings.add(message)
        for new in self.warnings[said:]:
            print(f"warning: {new}", file=sys.stderr)

    def introduce(self, footage: Footage, part: Part = WHOLE) -> None:
        length = f", about {footage.duration_s:.1f} s" if footage.duration_s else ""
        print(f"Replaying {footage.kind}, {footage.size[0]}x{footage.size[1]}{length}")
        for name, assumption in footage.assumptions.items():
            label, form = _LABELS[name]
            value = "" if assumption.value is None else form.format(assumption.value)
            print(f"  {label:<13}{value:>10}  {printable(assumption.note)}", flush=True)
        total = round(length_s * RATE_HZ) if (length_s := part.length_s(footage)) else None
        self._of_total = f" of about {total}" if total else ""
        self._bar.reset(self._task, description="Replaying", total=total)

    def advance(self) -> None:
        self._done += 1
        self._bar.advance(self._task)
        if self._bar.disable and time.monotonic() - self._last_line_s > PLAIN_PROGRESS_S:
            self._last_line_s = time.monotonic()
            print(f"step {self._done}{self._of_total}", file=sys.stderr)

    def conclude(self, summary: dict[str, Any], out: Path) -> None:
        print(
            f"{summary['steps']} steps, {summary['valid_steps']} valid: "
            f"both lane lines seen in {summary['lane_steps']}, a lead in {summary['lead_steps']}"
        )
        for reason, count in summary["invalid_steps"].items():
            print(f"  {count} not valid: {reason}")
        if comparison := summary.get("comparison"):
            largest = max(comparison[name]["max"] for name in ("lateral_mps2", "longitudinal_mps2"))
            outcome = "; ".join(comparison["failures"]) or f"they agree, within {largest:.3g} m/s^2"
            print(f"Against {printable(comparison['model']['name'])}: {outcome}")
        print(f"Wrote {', '.join(summary['outputs'])} and summary.json to {printable(str(out))}")
        if OVERLAY in summary["outputs"] and not summary["video_in_report"]:
            print(f"{OVERLAY} is too large to go inside {REPORT}: keep the two together")


def printable(text: str) -> str:
    """File names may hold control characters, or bytes that are not text."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
