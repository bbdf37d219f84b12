"""The docs name only files, headings and flags that exist."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

from selfdrive_e2e.cli import _parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{name}#{anchor}"


@each_page
def test_commands_parse(page):
    for line in re.findall(r"^selfdrive-e2e (.*)", page.read_text().replace("\\\n", " "), re.MULTILINE):
        words = shlex.split(re.sub(r" (>.*|&)", "", line), comments=True)
        assert _parser(words[0]).parse_args(words).command == words[0]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[2:] if f"(docs/{page.name}" not in PAGES[0].read_text()] == []


def test_the_papers_table_names_files_that_exist():
    names = re.findall(r"`(/?\w+/[\w./]*)`", (ROOT / "docs" / "papers.md").read_text().partition("| Paper |")[2])
    assert (
        names
        and [name for name in names if not (ROOT / (name[1:] if name[0] == "/" else f"trainer/{name}")).exists()] == []
    )


@each_page
def test_paths_in_the_repository_exist(page):
    folders = "benchmarks|csrc|export|firmware_shims|selfdrive_e2e|tests|tools|trainer"
    paths = re.findall(rf"[` ]((?:{folders})/[\w./]*)[` ]", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_layout_follows_the_import_contracts():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    chains = [contract["layers"] for contract in contracts if contract["type"] == "layers"]
    section = (ROOT / "docs" / "architecture.md").read_text().partition("## Layout")[2].partition("\n## ")[0]
    tables = [block for block in section.split("\n\n") if block.startswith("|")]
    for chain, table in zip(chains, tables, strict=True):
        depths = {name: depth for depth, layer in enumerate(chain) for name in layer.split(" | ")}
        first_cells = " ".join(row.split("|")[1] for row in table.splitlines()[2:])
        names = [Path(path).stem for path in re.findall(r"`(.+?)`", first_cells) if path != "selfdrive_e2e/"]
        assert names == sorted(names, key=depths.__getitem__)
