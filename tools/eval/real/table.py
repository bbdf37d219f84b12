"""The benchmark's results as Markdown tables, which also line up in a terminal."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from selfdrive_e2e.eval.real.figures import BESIDE_LOGGED, FIGURES, LOGGED, PATH, POLICY, STRAIGHT, Figure
from selfdrive_e2e.replay.terminal import printable

_COLUMNS = {
    POLICY: "Policy",
    STRAIGHT: "Steering straight",
    PATH: "Following the path",
    LOGGED: "Logged model",
    BESIDE_LOGGED: "Policy, where logged",
}
# Each row's title, and the truth that it needs.
_ROWS = {
    "closed_loop": ("Closed loop", "3 s of driving with poses and depth"),
    "steering": ("Steering", "poses or a wheel angle, over 5 m/s"),
    "plan": ("Plan", "poses"),
    "braking": ("Braking", "poses"),
    "leads": ("Leads, radar", "radar"),
    "model_labelled_leads": ("Leads, model-labelled", "labelled leads"),
    "lanes": ("Lanes, labelled stills", "stills with .lines.txt"),
    "model_labelled_lanes": ("Lanes, model-labelled", "labelled lines"),
    "motion": ("Motion, sensors", "logged poses"),
    "localised_motion": ("Motion, localiser", "poses found from video"),
    "honesty": ("Honesty", "poses or a speed"),
}
_BY_RECORDING = ("steering.error_without_turns_mps2", "plan.lateral_error_2s_m")


def benchmark_tables(real: dict[str, Any]) -> str:
    tables = [_rows_table(real["rows"]), _recordings_table(real["recordings"]), _checks_table(real["recordings"])]
    scope = f"{real['seconds']:.0f} s of footage and {real['stills']} stills, under rules {real['rules_version']}."
    scope += " Some of it is not marked as real." * (not real["all_real"])
    scope += f" The closed loop ran at most {real['limit']} stretches of each." * bool(real["limit"])
    skipped = [f"Skipped {_text(one['name'])}: {_text(one['reason'])}" for one in real["skipped"]]
    return "\n\n".join([scope, *filter(None, tables), *skipped])


def _rows_table(rows: dict[str, dict[str, Any]]) -> str:
    present = {who for row in rows.values() for found in row.values() for who in found or ()} | {
        POLICY,
        STRAIGHT,
        LOGGED,
    }
    columns = [who for who in _COLUMNS if who in present]

    def lines(row: str) -> Iterator[list[str]]:
        title, needs = _ROWS[row]
        if not any(rows[row].values()):
            yield [title, f"no truth: needs {needs}", *[""] * (len(columns) + 1)]
            return
        for figure in (figure for figure in FIGURES if figure.label and figure.key.startswith(f"{row}.")):
            if found := rows[row][figure.key.partition(".")[2]]:
                count = found.get(POLICY, {}).get("count")
                cells = [_cell(figure, found.get(who)) for who in columns]
                yield [title, figure.label, *cells, "" if count is None else f"{count:.0f}"]
            else:
                yield [title, figure.label, "no truth", *[""] * len(columns)]
            title = ""

    header = ["Row", "Figure", *(_COLUMNS[who] for who in columns), "Samples"]
    return _table(header, [line for row in _ROWS for line in lines(row)])


def _recordings_table(recordings: Sequence[dict[str, Any]]) -> str:
    figures = [figure for figure in FIGURES if figure.key in _BY_RECORDING]

    def line(recording: dict[str, Any]) -> list[str]:
        runs = [run for run in recording["runs"] if run["counts"]]
        pairs = [[f"{sum(run[who]['passed'] for run in runs)}/{len(runs)}" for who in (POLICY, STRAIGHT) if runs]]
        for figure in figures:
            row, _, name = figure.key.partition(".")
            found = recording["rows"][row][name]
            pairs.append([_cell(figure, found.get(who)) for who in (POLICY, STRAIGHT) if found])
        cells = ["{} ({})".format(*pair) if pair else "-" for pair in pairs]
        return [_text(recording["name"]), f"{recording['seconds']:.0f}", _text(recording["poses"] or "none"), *cells]

    header = ["Recording", "Seconds", "Poses", "Closed loop (straight)", "Steering without turns", "Lateral at 2 s"]
    return _table(header, [line(recording) for recording in recordings if recording["seconds"]])


def _checks_table(recordings: Sequence[dict[str, Any]]) -> str:
    lines = [
        [name, _text(recording["name"]), _verdict(check), _figures(check)]
        for recording in recordings
        for name, check in recording["checks"].items()
    ]
    return _table(["Check", "Recording", "Result", "Figures"], lines)


def _verdict(check: dict[str, Any]) -> str:
    return "holds by construction" if check.get("by_construction") else "pass" if check["passed"] else "FAIL"


def _figures(check: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in check.items() if not isinstance(value, bool))


def _cell(figure: Figure, result: dict[str, float] | None) -> str:
    if result is None:
        return "-"
    if figure.form == "passes":
        return f"{result['passed']}/{result['total']}"
    value = result["value"]
    return f"{value:.1%}" if figure.form == "share" else f"{value:.{2 + (value < 1) + (0 < value < 0.01)}f}"


def _text(words: str) -> str:
    """A user's words, which neither a terminal nor Markdown may act on."""
    return re.sub(r"([\\|`*<>\[\]&~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(words))


def _table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    if not lines:
        return ""
    widths = [max(map(len, column)) for column in zip(header, *lines, strict=True)]
    padded = [
        " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        for line in (header, ["-" * width for width in widths], *lines)
    ]
    return "\n".join(f"| {line} |" for line in padded)
