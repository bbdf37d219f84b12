import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.drives.drive import find_drives, open_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.methods.video2reward.clip_cache import ClipCache
from selfdrive_e2e.trainer.methods.video2reward.infractions import infractions
from selfdrive_e2e.trainer.methods.video2reward.manoeuvres import varied
from selfdrive_e2e.trainer.presets import SMALL, TINY
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, write_checkpoint
from tests.trainer.logs import moment
from tests.trainer.world_model.conftest import random_world_model


def arc(speed_mps, curvature):
    along_m = speed_mps * np.linspace(0, 3, 16)
    turn = curvature * along_m
    return np.column_stack([np.sin(turn) / curvature, (1 - np.cos(turn)) / curvature, turn, speed_mps + 0 * turn])


@given(st.floats(0, 35), st.floats(-2, 2), st.floats(-5, 2))
def test_a_variation_starts_where_the_car_is_and_goes_as_far_as_its_speeds_say(speed_mps, aside_m, accel_mps2):
    track = varied(arc(speed_mps, 0.002), aside_m, accel_mps2)
    np.testing.assert_allclose(track[0], [0, 0, 0, speed_mps], atol=1e-9)
    assert track[-1, 3] == pytest.approx(max(speed_mps + 3 * accel_mps2, 0), abs=1e-9)
    length_m = np.hypot(*np.diff(track[:, :2], axis=0).T).sum()
    assert length_m == pytest.approx(np.trapezoid(track[:, 3], dx=0.2), rel=0.03, abs=1e-9)
    assert len(np.unique(track[track[:, 3] == 0][:, :3].round(9), axis=0)) <= 1


def test_a_variation_follows_the_bend_and_is_scored_for_what_it_changes():
    track, log = arc(15, 0.005), moment(15, bend=0.005, car=(45, 0, 0))
    np.testing.assert_allclose(varied(track, 0, 0), track, atol=1e-9)
    plain, aside, braked = (infractions(log, varied(track, *how)[None]) for how in ((0, 0), (-1, 0), (0, -4)))
    assert aside.offsets_m[0, -1] == pytest.approx(-1, abs=0.06) and np.abs(braked.offsets_m).max() < 0.05
    assert plain.score < 0.6 < 0.95 < braked.score


def test_dreamt_clips_join_the_training_clips_alone_with_scores_of_their_own(traffic_drives, dinov2, tmp_path):
    world, path = random_world_model(), tmp_path / "world.safetensors"
    about = {"tokenizer": world.tokenizer.config, "world": world.config}
    info = CheckpointInfo(stage="world-model", preset="tiny", config=TINY, step=0, **about)
    write_checkpoint(path, info, world.state_dict())
    cache = ClipCache(tmp_path, dinov2, (TINY.narrow, TINY.wide), torch.device("cpu"), world_model=path)
    shard = [("0a", open_drive(find_drives(traffic_drives)[0]))]
    held_out = np.array(cache.clips(shard, training=False))
    sent = pickle.dumps(cache)
    assert len(sent) < 10_000
    training = np.array(pickle.loads(sent).clips(shard, training=True))
    recorded, dreamt = np.split(training, [len(held_out)])
    assert len(dreamt) == len(held_out) // 2 > 1 and np.array_equal(recorded["score"], held_out["score"])
    assert (dreamt["moments"][:, -1, 3] != held_out["moments"][1::2, -1, 3]).any()
    np.testing.assert_allclose(dreamt["tokens"][:, 0], held_out["tokens"][1::2, 0], atol=0.02)
    with pytest.raises(InputError, match="another preset"):
        ClipCache(tmp_path, dinov2, (SMALL.narrow, SMALL.wide), torch.device("cpu"), world_model=path)
