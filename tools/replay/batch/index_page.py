"""index.html: a batch's index as a page with no script, in which each moment links to its place in a report."""

from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from selfdrive_e2e.replay.out_folder import REPORT

_START = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="generator" content="selfdrive-e2e">\n'
_HEAD = """<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark; }
body { margin: 0 auto; padding: 12px 16px; max-width: 1100px; font: 14px/1.4 system-ui, sans-serif;
       font-variant-numeric: tabular-nums; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 19px; }
h2 { margin: 22px 0 6px; font-size: 16px; }
p { margin: 4px 0; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 5px 14px 5px 0; border-bottom: 1px solid #8884; text-align: left; vertical-align: top; }
th, td:not(.words) { white-space: nowrap; }
.bad { color: #d33c3c; font-weight: 600; }
.quiet { opacity: 0.7; }
@media (max-width: 640px) {
  thead { display: none; }
  tr { display: flex; flex-wrap: wrap; padding: 5px 0; border-bottom: 1px solid #8884; }
  td { padding: 0 14px 0 0; border: 0; }
  td.words { flex-basis: 100%; }
  td:not(.words, :empty)::before { content: attr(data-name) " "; opacity: 0.7; }
}
</style>
"""
_WORDS = ("Recording", "What happened", "Result")  # the columns that may wrap
_STATUSES = {"failed": "could not be replayed", "differs": "with bundles that differ", "waiting": "not replayed yet"}


def is_index_page(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(_START)) == _START.encode()
    except OSError:
        return False


def render_index(index: dict[str, Any]) -> str:
    title = f"Replays of {escape(index['name'])}"
    parts = [_START, _HEAD, f"<title>{title}</title>\n<h1>{title}</h1>\n", *_overview(index)]
    if "regressions" in index:
        parts += _moments("Regressions", index["regressions"], "No moment differs by more than the tolerance.")
    parts += _moments("Worst moments", index["worst_moments"], "None was found.")
    order = [*_STATUSES, "done"]
    entries = sorted(index["recordings"], key=lambda entry: (order.index(entry["status"]), -entry.get("severity", 0)))
    columns = ("Recording", "Length", "Valid", "Severity", "Result")
    parts += ["<h2>Recordings</h2>\n", _table("recordings", columns, map(_recording_row, entries))]
    return "".join(parts)


def _overview(index: dict[str, Any]) -> list[str]:
    entries = index["recordings"]
    counts = Counter(entry["status"] for entry in entries)
    total_s = sum(entry.get("replayed_s", 0) for entry in entries)
    notes = [f'<span class="bad">{counts[name]} {words}.</span>' for name, words in _STATUSES.items() if counts[name]]
    lines = [" ".join([f"{len(entries)} recording{'s' * (len(entries) != 1)}, {_clock(total_s)} replayed.", *notes])]
    labels = {"model": "A", "compared_model": "B"} if "compared_model" in index else {"model": "Bundle"}
    for key, label in labels.items():
        if model := index.get(key):
            lines.append(f'{label}: {escape(model["file"])} <span class="quiet">{escape(model["sha256"][:8])}</span>')
    lines += [f'<span class="quiet">Warning: {escape(warning)}</span>' for warning in index["warnings"]]
    return [f"<p>{line}</p>\n" for line in lines]


def _moments(heading: str, moments: Sequence[dict[str, Any]], if_none: str) -> list[str]:
    rows = (
        (
            f'<a href="{_report(moment)}#t={moment["time_s"]}">{escape(moment["text"])}</a>',
            escape(moment["recording"]),
            _clock(moment["time_s"], 1),
            f"{moment['duration_s']:.2f} s",
            _severity(moment["severity"]),
        )
        for moment in moments
    )
    table = _table(heading.lower().replace(" ", "-"), ("What happened", "Recording", "At", "For", "Severity"), rows)
    legend = '<p class="quiet">A severity of 1 or more is severe. A link opens the report at that moment.</p>\n'
    return [f"<h2>{heading}</h2>\n", legend + table if moments else f"<p>{if_none}</p>\n"]


def _recording_row(entry: dict[str, Any]) -> tuple[str, ...]:
    name = escape(entry["name"])
    if entry["status"] == "waiting":
        return name, "", "", "", "Not replayed yet"
    if entry["status"] == "failed":
        return name, "", "", "", f'<span class="bad">{escape(entry["error"])}</span>'
    result = f'<span class="bad">{escape("; ".join(entry["differences"]))}</span>' if entry["differences"] else "Done"
    if warnings := entry["warnings"]:
        listed = "".join(f"<p>{escape(warning)}</p>" for warning in warnings)
        result += f"<details><summary>{len(warnings)} warning{'s' * (len(warnings) > 1)}</summary>{listed}</details>"
    valid = f"{entry['valid_steps']} of {entry['steps']}"
    link = f'<a href="{_report(entry)}">{name}</a>'
    return link, _clock(entry["replayed_s"]), valid, _severity(entry["severity"]), result


def _table(identifier: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The cells are HTML."""
    tags = ['<td class="words">' if name in _WORDS else f'<td data-name="{name}">' for name in columns]
    head = "".join(f"<th>{name}</th>" for name in columns)
    cells = ("".join(f"{tag}{cell}</td>" for tag, cell in zip(tags, row, strict=True)) for row in rows)
    body = "".join(f"<tr>{row}</tr>\n" for row in cells)
    return f'<table id="{identifier}"><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>\n'


def _report(entry: dict[str, Any]) -> str:
    return escape(f"{entry['folder']}/{REPORT}")


def _severity(value: float) -> str:
    return f'<span class="bad">{value:.1f}</span>' if value >= 1 else f"{value:.1f}"


def _clock(seconds: float, decimals: int = 0) -> str:
    minutes, seconds = divmod(round(seconds, decimals), 60)
    hours, minutes = divmod(int(minutes), 60)
    return f"{f'{hours}:{minutes:02}' if hours else minutes}:{seconds:0{2 + decimals + bool(decimals)}.{decimals}f}"
