"""What a rerun does and leaves alone. The stages are real, and tiny."""

import re
import shutil

import pytest
import torch

from selfdrive_e2e import roadgen
from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer.stages.temporal import TemporalStage
from selfdrive_e2e.trainer.storage.checkpoint import read_checkpoint, read_info, write_checkpoint
from tests.trainer.drives import make_drive
from tests.trainer.stages.test_training import before_each_loss

RECIPE = """
preset = "tiny"
[inputs]
drives = "drives"
[nodes.held-out]
kind = "drives"
seed = 5
clips = 2
[nodes.extractor]
data = "@drives"
val = "@held-out"
steps = 2
batch_size = 4
threads = 1
[nodes.temporal]
data = "@drives"
val = "@held-out"
init = "@extractor"
steps = 4
batch_size = 4
threads = 1
"""


def run(folder, capsys, *flags, status=0):
    """The nodes that it carried out."""
    command = ["train", "all", "--recipe", folder / "recipe.toml", "--out", folder / "out", *flags]
    assert main(list(map(str, command))) == status
    return re.findall(r"^\[\d+/\d+\] ([\w-]+):", capsys.readouterr().out, re.MULTILINE)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    (folder / "recipe.toml").write_text(RECIPE)
    make_drive(folder / "drives" / "0")
    assert main(["train", "all", "--recipe", str(folder / "recipe.toml"), "--out", str(folder / "out")]) == 0
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    """A copy in another place, as on another machine."""
    return shutil.copytree(finished, tmp_path / "copy")


def policy(folder):
    return read_checkpoint(folder / "out/temporal/policy.safetensors")


@pytest.mark.parametrize(
    ("flags", "redone"),
    [
        ([], []),
        (["--set", "extractor.threads=2", "--set", "temporal.estimate.samples_per_s=1", "--device", "cpu"], []),
        (["--set", "temporal.lr=0.01"], ["temporal"]),
        (["--set", "temporal.steps=3"], ["temporal"]),
        (["--set", "extractor.loss_weights.plan=2"], ["extractor", "temporal"]),
        (["--set", "extractor.lr=0.01", "--until", "extractor"], ["extractor"]),
        (["--set", "held-out.seed=6"], ["held-out", "extractor", "temporal"]),
        (["--seed", 1], ["extractor", "temporal"]),
    ],
)
def test_a_rerun_does_only_what_changed_and_deletes_nothing(finished, folder, capsys, flags, redone):
    assert run(folder, capsys, *flags) == redone
    assert run(folder, capsys, *flags) == []
    assert {path.name for path in folder.glob("out/superseded/*")} == {f"{name}-1" for name in redone}
    for path in folder.glob("out/superseded/*/resume.safetensors"):
        assert path.read_bytes() == (finished / "out" / path.parent.name[:-2] / path.name).read_bytes()


def test_more_steps_go_on_from_the_checkpoint_and_outdate_what_was_built_on_it(folder, capsys):
    assert run(folder, capsys, "--set", "extractor.steps=3") == ["extractor", "temporal"]
    runs = read_info(folder / "out/extractor/extractor.safetensors").provenance["runs"]
    assert [(one["from_step"], one["to_step"]) for one in runs] == [(0, 2), (2, 3)]


def test_other_drives_another_generator_and_other_first_weights_each_outdate(folder, capsys, monkeypatch):
    for path in folder.glob("out/extractor/*.safetensors"):
        info, tensors = read_checkpoint(path)
        write_checkpoint(path, info, {name: 2 * tensor for name, tensor in tensors.items()})
    assert run(folder, capsys) == ["temporal"]
    make_drive(folder / "drives" / "1", seed=1)
    assert run(folder, capsys) == ["extractor", "temporal"]
    monkeypatch.setattr(roadgen, "VERSION", roadgen.VERSION + 1)
    assert run(folder, capsys) == ["held-out", "extractor", "temporal"]


@pytest.mark.parametrize("name", ["resume.safetensors", "policy.safetensors"])
@pytest.mark.parametrize("stopped", [False, True])
def test_one_checkpoint_is_enough_to_go_on_from(finished, folder, capsys, monkeypatch, name, stopped):
    if stopped:
        shutil.rmtree(folder / "out/temporal")
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr("selfdrive_e2e.trainer.engine.loop.SAVE_EVERY_S", 0)
            before_each_loss(patch, TemporalStage, lambda step, _: 1 / (step - 2))
            run(folder, capsys)
        capsys.readouterr()
    carried = (folder / "out/temporal" / name).read_bytes()
    shutil.rmtree(folder / "out")
    (folder / "out/temporal").mkdir(parents=True)
    (folder / "out/temporal" / name).write_bytes(carried)

    expected = ["held-out", "temporal"] if stopped else ["temporal"] * (name == "resume.safetensors")
    assert run(folder, capsys) == expected and run(folder, capsys) == []
    info, tensors = policy(folder)
    assert [one["to_step"] for one in info.provenance["runs"]] == [2, 4][not stopped :]
    assert info.parents == policy(finished)[0].parents
    if name == "resume.safetensors" or not stopped:  # the weights alone lack the optimiser's state
        torch.testing.assert_close(tensors, policy(finished)[1], rtol=0, atol=0)


def test_a_dry_run_names_the_work_and_writes_nothing(folder, capsys):
    before = sorted(folder.rglob("*"))
    command = ["train", "all", "--recipe", folder / "recipe.toml", "--out", folder / "out", "--dry-run"]
    assert main(list(map(str, [*command, "--set", "temporal.lr=0.01"]))) == 0
    rows = [line.split()[:3] for line in capsys.readouterr().out.splitlines()[1:4]]
    assert [row[2] for row in rows] == ["done", "done", "changed"] and sorted(folder.rglob("*")) == before


def test_a_missed_threshold_fails_the_run_but_keeps_its_scores(make_bundle, tmp_path, capsys):
    bundle = make_bundle(curvature=0.02)
    text = f"[nodes.scores]\nbundle = '{bundle}'\nsuites = ['lane_center']\nlimit = 1\nat_least.lane_center = 1"
    (tmp_path / "recipe.toml").write_text(text)
    before = bundle.read_bytes()
    assert run(tmp_path, capsys, status=1) == ["scores"]
    assert run(tmp_path, capsys, status=1) == []
    assert run(tmp_path, capsys, "--set", "scores.at_least.lane_center=0") == []
    assert (tmp_path / "out/scores.json").exists() and bundle.read_bytes() == before
