import numpy as np
import pytest
import torch

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.drives.track import clips_of, rates_along
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.teachers.plan_batches import teachable_plans
from selfdrive_e2e.trainer.world_model.batches import Source, WindowBatches
from selfdrive_e2e.trainer.world_model.objective import dynamics_loss, noise_schedule, noise_times
from selfdrive_e2e.trainer.world_model.options import WorldOptions


@pytest.fixture(scope="module")
def reckless(tmp_path_factory):
    """Its latents are all 99, so that its windows can be told."""
    out = tmp_path_factory.mktemp("reckless")
    flags = ["--preset", "tiny", "--drives", "1", "--clips", "12", "--clip-frames", "30", "--no-depth", "--non-expert"]
    assert main(["data", "generate", "--out", str(out), "--workers", "1", *flags]) == 0
    drive = open_drive(find_drives(out)[0])
    return Source(drive, np.full((len(drive), 2, 4, *(side // 8 for side in size(drive))), 99, np.float16))


def size(drive):
    return drive.cameras[0].height, drive.cameras[0].width


def windows(sources, **options):
    return WindowBatches(sources, WorldOptions(**options)).draw(np.random.default_rng(0), 300, 4)


def test_noise_times_are_logit_normal_and_can_lean_toward_noise():
    torch.manual_seed(0)
    plain = noise_times(torch.Size([20000]), 0).logit()
    assert (float(plain.mean()), float(plain.std())) == pytest.approx((0, 1), abs=0.03)
    assert float((noise_times(torch.Size([20000]), 1 / 3) > 0.5).float().mean()) == pytest.approx(2 / 3, abs=0.02)


def test_an_augmented_window_has_noisy_context_that_is_said_to_be_clean():
    torch.manual_seed(0)
    tau, told, augmented = noise_schedule(4000, 5, WorldOptions())
    assert float(augmented.float().mean()) == pytest.approx(0.3, abs=0.03)
    assert not told[augmented, :-1].any() and told[:, -1].all()
    assert float(tau[augmented, :-1].logit().std()) == pytest.approx(0.25, abs=0.02)
    assert torch.equal(tau[~augmented], told[~augmented]) and torch.equal(tau[:, -1], told[:, -1])
    assert float(augmented[~told[:, :-1].any(1)].float().mean()) < 0.65  # so a long context does not give it away
    assert not noise_schedule(4000, 5, WorldOptions(noise_augmentation=0))[2].any()


def test_the_dynamics_loss_punishes_wrong_motion_and_not_a_steady_error():
    clean, scored = torch.arange(5.0).view(1, 5, 1), torch.ones(1, 5, dtype=torch.bool)
    assert dynamics_loss(clean + 3, clean, scored) == 0
    assert float(dynamics_loss(0 * clean, clean, scored)) == pytest.approx(2.5, abs=0.02)  # the mean of k^2 / k
    assert dynamics_loss(0 * clean, clean, (torch.arange(5) == 4)[None]) == 0


def test_non_experts_stray_and_are_never_imitated(reckless, source):
    def jerk(drive):
        tracks = np.stack([clip.track[:30] for clip in clips_of(drive)])
        return np.median(np.abs(np.diff(rates_along(tracks)[0] * tracks[:, 1:, 3] ** 2)))

    assert jerk(reckless.drive) > 2 * jerk(source.drive)
    assert np.isnan(teachable_plans(reckless.drive)).all()


@pytest.mark.parametrize("share", [0, 0.35])
def test_non_experts_have_their_share_of_windows_and_keep_their_poses(source, reckless, share):
    batch = windows([source, reckless], non_expert=share, pose_dropout=1)
    theirs = batch["latents"][:, 0, 0, 0, 0, 0] == 99
    assert theirs.mean() == pytest.approx(share, abs=0.07)
    np.testing.assert_array_equal(batch["warps"].any(axis=(1, 2, 3, 4, 5)), theirs)


def test_video_without_poses_teaches_frames_and_no_plans(source):
    batch = windows([Source(source.drive, source.latents, posed=False)])
    assert batch["latents"].any() and not batch["warps"].any() and not batch["cues"][..., :11].any()
    assert np.isnan(batch["plan"]).all() and np.isfinite(windows([source])["plan"]).any()


def test_non_experts_alone_are_refused(reckless):
    with pytest.raises(InputError, match="no expert's clip"):
        windows([reckless])
