"""The trained tokenizer and world model, and the commands that score them."""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer.methods.video2reward import choice as choice_module
from selfdrive_e2e.trainer.world_model.evaluation import score as score_module
from selfdrive_e2e.trainer.world_model.evaluation.distance import Dinov2Distance, Lpips
from selfdrive_e2e.trainer.world_model.storage import load_tokenizer, load_world_model
from tests.bundles import NARROW, WIDE

RELEASED = Path(__file__).parents[3] / "checkpoints" / "small"


@pytest.fixture(scope="module")
def held_out(tmp_path_factory):
    out = tmp_path_factory.mktemp("held-out")
    flags = ["--seed", "1001", "--drives", "1", "--clips", "8", "--clip-frames", "45", "--workers", "1", "--no-depth"]
    assert main(["data", "generate", "--out", str(out), "--generator-version", "1", *flags]) == 0  # all it has seen
    return out


@pytest.fixture
def alexnet(tmp_path):
    """Random weights, under the names that the `lpips` package gives them."""
    torch.manual_seed(0)
    weights, before = {}, 3
    for number, (name, side) in enumerate((("1.0", 11), ("2.3", 5), ("3.6", 3), ("4.8", 3), ("5.10", 3))):
        weights[f"net.slice{name}.weight"], before = torch.randn(16, before, side, side), 16
        weights[f"net.slice{name}.bias"] = torch.zeros(16)
        weights[f"lin{number}.model.1.weight"] = torch.rand(1, 16, 1, 1)
    safetensors.torch.save_file(weights, tmp_path / "lpips.safetensors")
    return tmp_path / "lpips.safetensors"


def score(drives, folder, *flags):
    flags = ["dream", drives, "--score", "--euler-steps", 2, "--limit", 2, "--json", folder / "scores.json", *flags]
    assert main(list(map(str, flags))) == 0
    return json.loads((folder / "scores.json").read_text())


def test_the_two_files_share_a_tokenizer_and_stay_small():
    own = load_world_model(RELEASED / "world-model.safetensors").tokenizer.state_dict()
    alone = load_tokenizer(RELEASED / "tokenizer.safetensors").state_dict()
    assert all(torch.equal(own[name], alone[name]) for name in alone)
    assert sum((RELEASED / f"{name}.safetensors").stat().st_size for name in ("tokenizer", "world-model")) < 40e6


def test_it_follows_steering_and_its_anchor_pulls_it_back(held_out, tmp_path):
    scores = score(held_out, tmp_path, "--only", "cache", "simulator", "anchor")
    assert scores["cache_max_difference"] < 1e-3
    assert 0.7 < scores["deviation_as_simulator"]["followed"] < 1.3
    assert 0.7 < scores["deviation_as_simulator"]["readable"] < 1.2
    assert 0.7 < scores["deviation_as_simulator"]["readable_in_renders"] < 1.2
    pull = scores["anchor_pull"]
    assert pull["anchored"]["median_distance_m"] < 0.2 < pull["unanchored"]["median_distance_m"]


def test_its_dreams_lie_between_the_floor_and_the_last_frame(held_out, alexnet, tmp_path):
    scores = score(held_out, tmp_path, "--only", "quality", "--lpips", alexnet)
    assert scores["distance_name"] == "lpips" and len(scores["distance"]["sequential"]) == 25
    psnr_db = {name: np.mean(values) for name, values in scores["psnr_db"].items()}
    assert psnr_db["tokenizer"] > psnr_db["teacher_forced"] > psnr_db["sequential"] > psnr_db["last_frame"]


@pytest.mark.parametrize("name", ["lpips", "dinov2"])
def test_a_distance_is_zero_for_the_same_picture_and_grows_with_noise(name, alexnet, dinov2):
    distance = Lpips(alexnet) if name == "lpips" else Dinov2Distance(dinov2)
    plain = np.full((3, 96, 128), 128.0)
    plain[:, :64] += 60 * np.sin(np.arange(128) / 5) * np.cos(np.arange(64) / 7)[:, None]
    noise = np.random.default_rng(0).uniform(-1, 1, (96, 128)) * np.array([0, 5, 60])[:, None, None]
    same, near, far = distance.between(*(distance.features(p.astype(np.uint8)) for p in (plain, plain + noise)))
    assert same < 1e-6 < near < far


def test_what_cannot_be_scored_says_why(held_out, long_drives, tmp_path, capsys):
    for flags, message in (
        ([held_out, "--lpips", RELEASED / "tokenizer.safetensors"], "does not hold LPIPS"),
        ([held_out, "--lpips", __file__], "cannot read LPIPS"),
        ([held_out, "--resnet", tmp_path], "cannot load a ResNet"),
        ([held_out, "--dinov2", tmp_path], "cannot load DINOv2"),
        ([held_out, "--only", "cache", "--pose-net", RELEASED / "planner.safetensors"], "planner"),
        ([long_drives, "--only", "cache"], "no clip has 8.2 s"),
    ):
        assert main(["dream", "--score", "--json", str(tmp_path / "scores.json"), *map(str, flags)]) == 1
        assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_policy_keeps_its_lane_on_reconstructions(tmp_path):
    def scenario(*flags):
        flags = ["eval", "--suite", "lane_center", "--limit", 1, "--json", tmp_path / "scores.json", *flags]
        assert main(list(map(str, flags))) == 0
        (only,) = json.loads((tmp_path / "scores.json").read_text())["lane_center"]["scenarios"].values()
        return only

    rebuilt = scenario("--tokenizer", RELEASED / "tokenizer.safetensors")
    assert rebuilt["passed"] and rebuilt != scenario()


@pytest.mark.parametrize("manoeuvres", [(), ("left", "right", "brake", "hurry")])
def test_plans_are_dreamt_and_chosen_among_and_video_is_read_back(held_out, dinov2, tmp_path, manoeuvres):
    flags = ["--choose", RELEASED / "policy.safetensors", "--limit", 2, "--euler-steps", 1]
    flags += ["--json", tmp_path / "out.json", *["--manoeuvres"] * bool(manoeuvres)]
    assert main(["dream", str(held_out), *map(str, flags)]) == 0
    scores = json.loads((tmp_path / "out.json").read_text())
    choice, candidates = scores["choice"], ("1 policy", *manoeuvres, "video prediction")
    assert choice["at_random"] == pytest.approx(np.mean([choice[name] for name in candidates]))
    assert all(choice[name] != choice["1 policy"] for name in manoeuvres[:2])
    assert "rank_correlation_in_recordings" in scores
    assert 0.7 < choice["1 policy"] <= choice["best_possible"] >= choice["by_reward"]
    assert scores["trajectory_error_m"]["recorded_video"]["aside"] < 0.6


@pytest.mark.parametrize(("module", "name"), [(score_module, "test"), (choice_module, "choice")])
def test_the_scored_scenes_do_not_change_with_the_generator(module, name, tmp_path, monkeypatch):
    versions = set()
    monkeypatch.setattr(module, "generate_drives", lambda _, spec, *rest: versions.add(spec.version) or [])
    getattr(module, f"generated_{name}_drives")(tmp_path, (NARROW, WIDE), 1, 1)
    assert versions == {1}
