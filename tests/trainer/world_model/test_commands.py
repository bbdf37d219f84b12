import av
import numpy as np
import pytest
import torch

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import find_drives
from selfdrive_e2e.trainer.stages import world_model
from selfdrive_e2e.trainer.storage.checkpoint import read_checkpoint, read_info
from selfdrive_e2e.trainer.world_model.storage import load_tokenizer, load_world_model

# Named, since the default split moves whenever drives gain an array, and so short a run does not win on every drive.
HELD_OUT = "seed0-00001"


def train(stage, data, out, *flags):
    flags = ["--data", data, "--out", out, "--preset", "tiny", "--threads", 1, *flags]
    return main(["train", stage, *map(str, flags)])


def dream(*flags):
    return main(["dream", "--euler-steps", "2", *map(str, flags)])


@pytest.fixture(scope="module")
def tokenizer(long_drives, tmp_path_factory):
    out = tmp_path_factory.mktemp("tokenizer")
    assert train("tokenizer", long_drives, out, "--val", long_drives / HELD_OUT, "--steps", 200) == 0
    return out / "tokenizer.safetensors"


@pytest.fixture(scope="module")
def world(long_drives, tokenizer, tmp_path_factory):
    out = tmp_path_factory.mktemp("world")
    flags = ["--val", long_drives / HELD_OUT, "--tokenizer", tokenizer, "--steps", 50, "--batch-size", 2]
    flags += ["--lr", 0.01, "--noise-augmentation", 0, "--own-context", 0.1]  # or so short a run would only hedge
    assert train("world-model", long_drives, out, *flags) == 0
    return out / "world-model.safetensors"


@pytest.fixture
def brief_validation(monkeypatch):
    """For runs whose metrics are not read. Fixtures of the whole module are made before it."""
    monkeypatch.setattr(world_model, "HELD_OUT_BATCHES", 1)


def test_training_gives_a_tokenizer_and_a_model_that_beats_its_own_guesses(tokenizer, world):
    assert read_info(tokenizer).metrics["psnr_db"] > 24
    metrics = read_info(world).metrics
    assert metrics["next_frame_error"] < min(metrics["warp_error"], metrics["last_frame_error"])
    own, given = load_tokenizer(world).state_dict(), load_tokenizer(tokenizer).state_dict()
    assert all(torch.equal(own[name], given[name]) for name in given)


@pytest.mark.usefixtures("brief_validation")
def test_the_perceptual_loss_moves_both_models_and_a_resumed_run_keeps_it(
    long_drives, tokenizer, world, dinov2, tmp_path
):
    for stage, start in (("tokenizer", tokenizer), ("world-model", world)):
        flags, trained = ["--init", start, "--batch-size", 2, "--steps", 2], []
        for weight in (0, 5):
            assert train(stage, long_drives, tmp_path / f"{stage}{weight}", *flags, "--perceptual", weight) == 0
            trained.append(read_checkpoint(tmp_path / f"{stage}{weight}" / start.name)[1])
        assert any(not torch.equal(trained[0][name], trained[1][name]) for name in trained[0])
    assert train("tokenizer", long_drives, tmp_path / "tokenizer5", "--steps", 3) == 0
    assert read_info(tmp_path / "tokenizer5" / tokenizer.name).provenance["runs"][-1]["data"]["recipe"] == {
        "perceptual": 5
    }
    assert train("tokenizer", long_drives, tmp_path / "bad", "--perceptual", -1) == 1


@pytest.mark.usefixtures("brief_validation")
def test_lora_resumes_with_its_recipe_and_moves_only_the_transformer_and_the_poses(long_drives, world, tmp_path):
    first = ["--init", world, "--lora-rank", 2, "--steps", 3, "--pose-dropout", 0.5, "--without-priors", "slid"]
    unposed = ["--unposed", find_drives(long_drives)[0]]
    assert train("world-model", long_drives, tmp_path, *first, *unposed) == 0
    assert train("world-model", long_drives, tmp_path, "--steps", 5, *unposed) == 0
    runs = read_info(tmp_path / "world-model.safetensors").provenance["runs"]
    assert [run["data"]["recipe"]["pose_dropout"] for run in runs] == [0.5, 0.5]
    assert load_world_model(tmp_path / "world-model.safetensors").config.without_priors == ("slid",)
    before, after = (load_world_model(path).state_dict() for path in (world, tmp_path / "world-model.safetensors"))
    moved = {name.split(".")[1] for name in before if not torch.equal(before[name], after[name])}
    assert moved == {"transformer", "pose_encoder"}


@pytest.mark.usefixtures("brief_validation")
def test_stable_diffusions_vae_is_loaded_as_diffusers_would_and_kept_in_the_checkpoint(long_drives, tmp_path):
    from diffusers import AutoencoderKL

    blocks = {"down_block_types": 4 * ["DownEncoderBlock2D"], "up_block_types": 4 * ["UpDecoderBlock2D"]}
    vae = AutoencoderKL(**blocks, block_out_channels=4 * [4], norm_num_groups=2).eval()
    vae.save_pretrained(tmp_path / "pipeline" / "vae")
    drives = find_drives(long_drives)
    flags = ["--tokenizer", tmp_path / "pipeline", "--val", drives[1], "--steps", 1, "--batch-size", 2]
    assert train("world-model", drives[0], tmp_path / "run", *flags) == 0
    white = np.full((1, 24, 32), 128, np.uint8)
    white[:, :16] = 255
    expected = 0.18215 * vae.encode(torch.ones(1, 3, 16, 32)).latent_dist.mean.detach()
    latents = load_tokenizer(tmp_path / "run" / "world-model.safetensors").encode(white)
    np.testing.assert_allclose(latents, expected, atol=1e-4)


@pytest.mark.parametrize(("flags", "frames"), [(["--offset-m", 1], 15), (["--steer", "plan", "--offset-m", -1], 16)])
def test_a_dream_is_filmed_after_its_context(long_drives, world, tmp_path, flags, frames):
    out = tmp_path / "a dream.MP4"
    assert dream(find_drives(long_drives)[0], "--model", world, "--seconds", 1, "--out", out, *flags) == 0
    with av.open(str(out)) as video:
        assert len(list(video.decode(video=0))) == frames


def test_by_default_a_dream_ends_where_the_clip_does(long_drives, world, tmp_path, capsys):
    flags = [find_drives(long_drives)[0], "--model", world, "--steer", "plan", "--euler-steps", 1]
    assert dream(*flags, "--seconds", 5, "--out", tmp_path / "dream.mp4") == 1
    most_s = float(capsys.readouterr().err.partition("for only ")[2].split()[0])
    assert dream(*flags, "--out", tmp_path / "dream.mp4") == 0
    with av.open(str(tmp_path / "dream.mp4")) as video:
        assert len(list(video.decode(video=0))) == 11 + round(5 * most_s)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--clip", 99], "no clip 99"),
        (["--start-s", 60], "cannot start at 60 s"),
        (["--seconds", 100], "lower --seconds"),
        (["--offset-m", "nan"], "--offset-m is from"),
        (["--json", "scores.json"], "go with --score"),
        (["--model", __file__], "test_commands.py"),
    ],
)
def test_a_dream_that_cannot_be_filmed_says_why_and_writes_nothing(
    long_drives, world, tmp_path, capsys, flags, message
):
    assert dream(find_drives(long_drives)[0], "--model", world, "--out", tmp_path / "dream.mp4", *flags) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_wrong_checkpoints_and_settings_are_refused(long_drives, tokenizer, world, planner, tmp_path, capsys):
    for flags, message in (
        ([], "needs --tokenizer"),
        (["--tokenizer", planner], "makes a tokenizer"),
        (["--tokenizer", long_drives], "not Stable Diffusion's VAE"),
        (["--tokenizer", tokenizer, "--size", "huge"], "choose from"),
        (["--tokenizer", tokenizer, "--lora-rank", 2], "with --init"),
        (["--tokenizer", tokenizer, "--non-expert", 2], "--non-expert"),
        (["--init", tokenizer], "makes a world model"),
        (["--init", world, "--size", "1b"], "of size tiny"),
    ):
        assert train("world-model", long_drives, tmp_path / "run", *flags) == 1
        assert message in capsys.readouterr().err and not (tmp_path / "run").exists()
