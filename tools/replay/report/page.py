"""Assemble report.html from its template, its script, the steps and the video. Nothing long is held in memory."""

import base64
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any, TextIO

from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.replay.report.film import mark_length
from selfdrive_e2e.replay.report.moments import LEAST_BRAKING_MPS2
from selfdrive_e2e.replay.report.timeline import COLUMNS, LINE_POINTS
from selfdrive_e2e.replay.terminal import printable

MAX_EMBEDDED_BYTES = 32 * 2**20  # a longer video is played from the file beside the page
_SCRIPTS = ("data.js", "plots.js", "top_view.js", "player.js", "page.js")
_CHUNK_BYTES = 3 * 2**14  # a multiple of three, so that the pieces of base64 join


def write_page(
    path: Path, summary: dict[str, Any], steps: TextIO, video: Path | None, inputs: Iterable[Path] = ()
) -> bool:
    """`steps` holds one line of `step_json` for each step. Returns whether the video is inside the page.

    The page is made to be passed on, so it does not say in which folders `inputs` lie.
    """
    folder = files(__package__)
    script = '"use strict";\n' + "\n".join((folder / name).read_text("utf-8") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    template = (folder / "page.html").read_text("utf-8").replace("SCRIPT_DIGEST", digest)
    head, tail = template.replace("/* STYLE */", (folder / "page.css").read_text("utf-8")).split("<!-- DATA -->")
    embedded = video is not None and video.stat().st_size <= MAX_EMBEDDED_BYTES
    about = {
        "summary": _with_texts(summary, _without_folders([Path(summary["input"]["first_file"]), *inputs])),
        "columns": COLUMNS,
        "lineDistances": LINE_DISTANCES_M[LINE_POINTS].tolist(),
        "leastBraking": LEAST_BRAKING_MPS2,
    }
    if video and not embedded:
        about["beside"] = {"name": video.name, "seconds": mark_length(video), "bytes": video.stat().st_size}
    with path.open("w", encoding="utf-8", newline="\n") as page:
        # With no "<" in it, no file name or warning can end its element. The script sets them only as text.
        escaped = json.dumps(about).replace("<", "\\u003c")
        page.write(f'{head}<script type="application/json" id="about">{escaped}</script>\n')
        page.write('<script type="text/plain" id="steps">')
        steps.seek(0)
        shutil.copyfileobj(steps, page, _CHUNK_BYTES)
        page.write('</script>\n<script type="text/plain" id="film">')
        if video and embedded:
            with video.open("rb") as film:
                while chunk := film.read(_CHUNK_BYTES):
                    page.write(base64.b64encode(chunk).decode())
        page.write(f"</script>\n<script>{script}</script>{tail}")
    return embedded


def _without_folders(inputs: list[Path]) -> Callable[[str], str]:
    """Cuts a path that begins with any folder above an input, as a warning may give it, down to the rest."""
    near = {path.parent for path in inputs}
    spellings = {form for folder in near for form in (folder, Path(os.path.abspath(folder)), folder.resolve())}
    folders = {str(folder) for each in spellings for folder in (each, *each.parents) if folder.name}
    if not folders:
        return str
    folders |= set(map(printable, folders))  # as a warning shows them
    longest_first = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![^\s(\"':])(?:{longest_first})(?:{re.escape(os.sep)}|(?![^\s:,;)\"']))")
    return lambda text: pattern.sub(lambda found: "" if found[0].endswith(os.sep) else Path(found[0]).name, text)


def _with_texts(value: Any, change: Callable[[str], str]) -> Any:
    """A copy, with each text changed. A bundle's name holds only the folders that tell it from the other's."""
    if isinstance(value, dict):
        return {key: each if key == "model" else _with_texts(each, change) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_texts(each, change) for each in value]
    return change(value) if isinstance(value, str) else value
