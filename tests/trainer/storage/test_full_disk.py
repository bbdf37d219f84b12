"""Each writer names its file and the cause, keeps what was there, and leaves nothing else."""

import errno
import threading

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from selfdrive_e2e.bundle import load_bundle, write_bundle
from selfdrive_e2e.files import write_json
from selfdrive_e2e.replay.out_folder import staged
from selfdrive_e2e.replay.video_writer import VideoWriter
from selfdrive_e2e.trainer.data.stored_arrays import store_array, stored_array
from selfdrive_e2e.trainer.engine.scalar_log import scalar_log
from selfdrive_e2e.trainer.presets import TINY
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, write_checkpoint
from tests.full_disk import room_for


def checkpoint(path):
    write_checkpoint(path, CheckpointInfo(stage="ego", preset="tiny", config=TINY, step=1), {"w": torch.ones(9999)})


def bundle(path):
    shipped = load_bundle()
    write_bundle(path, shipped.manifest, shipped.model)


def video(path, frames=3):
    with VideoWriter(path) as writer:
        for image in np.random.default_rng(0).integers(0, 256, (frames, 128, 128, 3), np.uint8):
            writer.write(image)


def long_video(path):
    video(path, 120)  # fails in a write, not in the close


def array(path):
    store_array(path, np.ones(9999))


def scores(path):
    write_json(path, [0] * 9999)


@pytest.mark.parametrize("write", [checkpoint, bundle, video, long_video, array, scores])
def test_a_file_that_does_not_fit_is_named_and_the_earlier_one_stays(tmp_path, write):
    (path := tmp_path / "file").write_text("earlier")
    with pytest.raises(OSError) as caught, room_for(2000):
        write(path)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


def test_a_replay_that_does_not_fit_names_its_folder(tmp_path):
    with pytest.raises(OSError) as caught, room_for(2000), staged(tmp_path / "out") as stage:
        video(stage / "overlay.mp4")
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(tmp_path / "out"))
    assert not list(tmp_path.iterdir())


def test_a_full_log_fails_in_the_caller_and_a_resumed_run_replaces_its_end(tmp_path):
    threads = set(threading.enumerate())
    with pytest.raises(OSError, match="tfevents"), room_for(2000), scalar_log(tmp_path, 0) as log:
        assert set(threading.enumerate()) <= threads
        for step in range(1, 1000):
            log("loss", step, step)
    with scalar_log(tmp_path, 2) as log:
        log("loss", torch.tensor(-3.0), 3)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("loss")
    assert [(event.step, event.value) for event in events] == [(1, 1), (2, 2), (3, -3)]


@pytest.mark.parametrize("part", [slice(4000, None), slice(4000, 4008), slice(None)])
def test_a_cached_array_with_zeroed_bytes_counts_as_absent(tmp_path, part):
    array(path := tmp_path / "a.npy")
    np.testing.assert_array_equal(stored_array(path, np.float64), np.ones(9999))
    data = np.fromfile(path, np.uint8)
    data[part] = 0
    data.tofile(path)
    assert stored_array(path, np.float64) is None
