"""Assemble report.html from its template, its script, the steps and the video. Nothing long is held in memory."""

import base64
import hashlib
import json
import shutil
from importlib.resources import files
from pathlib import Path
from typing import Any, TextIO

from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.replay.report.timeline import COLUMNS, LINE_POINTS

MAX_EMBEDDED_BYTES = 32 * 2**20  # a longer video is played from the file beside the page
_SCRIPTS = ("data.js", "plots.js", "top_view.js", "page.js")
_CHUNK_BYTES = 3 * 2**14  # a multiple of three, so that the pieces of base64 join


def write_page(path: Path, summary: dict[str, Any], steps: TextIO, video: Path | None) -> None:
    """`steps` holds one line of `step_json` for each step."""
    folder = files(__package__)
    script = '"use strict";\n' + "\n".join((folder / name).read_text("utf-8") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    template = (folder / "page.html").read_text("utf-8").replace("SCRIPT_DIGEST", digest)
    head, tail = template.replace("/* STYLE */", (folder / "page.css").read_text("utf-8")).split("<!-- DATA -->")
    about = {
        "summary": summary,
        "columns": COLUMNS,
        "lineDistances": LINE_DISTANCES_M[LINE_POINTS].tolist(),
        "video": video and video.name,
    }
    with path.open("w", encoding="utf-8", newline="\n") as page:
        # With no "<" in it, no file name or warning can end its element. The script sets them only as text.
        escaped = json.dumps(about).replace("<", "\\u003c")
        page.write(f'{head}<script type="application/json" id="about">{escaped}</script>\n')
        page.write('<script type="text/plain" id="steps">')
        steps.seek(0)
        shutil.copyfileobj(steps, page, _CHUNK_BYTES)
        page.write('</script>\n<script type="text/plain" id="film">')
        if video and video.stat().st_size <= MAX_EMBEDDED_BYTES:
            with video.open("rb") as film:
                while chunk := film.read(_CHUNK_BYTES):
                    page.write(base64.b64encode(chunk).decode())
        page.write(f"</script>\n<script>{script}</script>{tail}")
