import re
from pathlib import Path

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.recipes.file import built_in_names, find_recipe, read_recipe

EGO = "[nodes.val]\nkind = 'drives'\nseed = 9\n[nodes.ego]\nval = '@val'\nsources = [{seed = 1}]\n"


def dry_run(recipe, tmp_path, *flags):
    return main(["train", "all", "--recipe", str(recipe), "--out", str(tmp_path / "out"), "--dry-run", *flags])


@pytest.mark.parametrize("name", built_in_names())
def test_every_recipe_that_ships_is_whole(name, traffic_drives, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(Path(__file__).parents[3])
    assert dry_run(name, tmp_path, *["--input", f"drives={traffic_drives}"] * (name in ("finetune", "distil"))) == 0
    tables = read_recipe(find_recipe(name)).nodes.values()
    assert capsys.readouterr().out.count("to do") == sum(table.get("kind") != "footage" for table in tables)


def test_the_small_recipe_fits_ten_gigabytes_however_long_its_stages_are(tmp_path, capsys):
    longer = [word for node in ("extractor", "temporal", "policy") for word in ("--set", f"{node}.steps=100000000")]
    assert dry_run("small", tmp_path, *longer) == 0
    assert float(re.search(r"up to ([\d.]+) GB", capsys.readouterr().out)[1]) < 10


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "plain.toml").write_text(EGO)
    (tmp_path / "MINE.TOML").write_bytes(f"# café\n{EGO}".replace("\n", "\r\n").encode(encoding))
    assert read_recipe(tmp_path / "MINE.TOML") == read_recipe(tmp_path / "plain.toml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "nodes: field required"),
        ("[nodes", "not readable TOML"),
        ("a = " + "[" * 5000, "not readable TOML"),
        ("#" * 2**21, "larger than 1 MiB"),
        ("format_version = 2\n" + EGO, "format version 2"),
        ("preset = 'huge'\n" + EGO, "unknown preset"),
        (EGO + "stepz = 3", "nodes.ego.stepz: there is no such setting"),
        (EGO + "lr = nan", "nodes.ego.lr"),
        (EGO + "out = '/'", "a node's folder is its name"),
        (EGO + "init = 7", "nodes.ego.init takes a path"),
        (EGO + "init = '@nobody'", "neither a node nor an input"),
        (EGO + "init = 'absent.safetensors'", "absent.safetensors does not exist"),
        (EGO + "init = '@val'", "takes a checkpoint, and @val makes drives"),
        (EGO + "init = '@ego'", "in a circle"),
        (EGO + "mix = {roads = 1}", "weighs those of the recipe"),
        (EGO.replace("seed = 1", "seed = 9"), "a seed of its own"),
        (EGO + "[nodes.policy]\nval = '@val'\nsources = [{seed = 1}]", "nodes.policy.teacher: field required"),
        (EGO + "[nodes.planner]", "needs drives"),
        (EGO + "[nodes.mine]", "kind must be one of"),
        (EGO + "[nodes.'../up']\nkind = 'ego'", "should match pattern"),
        (EGO + "[nodes.EGO]\nkind = 'ego'", "differ in more than case"),
        (EGO + "[nodes.export]\ncheckpoint = '@ego'\nfile = '../x.bundle'", "nodes.export.file"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_fault_is_named_in_one_line_before_any_work(tmp_path, capsys, text, cause):
    (tmp_path / "recipe.toml").write_text(text)
    assert main(["train", "all", "--recipe", str(tmp_path / "recipe.toml"), "--out", str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--set", "nobody.lr=1"], "NODE.KEY=VALUE"),
        (["--set", "ego.steps.more=1"], "not a table"),
        (["--input", "drives=x"], "no input 'drives'"),
        (["--until", "nobody"], "--until"),
        (["--effort", "nan"], "--effort"),
        (["--device", "abacus"], "--device"),
        (["--recipe", "huge"], "nor one of the recipes"),
    ],
)
def test_a_bad_flag_is_named(tmp_path, capsys, flags, cause):
    assert dry_run("tiny", tmp_path, *flags) == 1
    assert cause in capsys.readouterr().err
