from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e import roadgen
from selfdrive_e2e.trainer.data.mixture import Mixture
from selfdrive_e2e.trainer.data.sources import Generated
from tests.trainer.drives import CAMERAS, make_drive

mixes = st.lists(st.tuples(st.floats(1, 10), st.sampled_from([2, 12, 40])), min_size=1, max_size=5).map(
    lambda kinds: [Generated(seed=seed, weight=w, clip_frames=frames) for seed, (w, frames) in enumerate(kinds)]
)


@given(mixes, st.floats(0, 1000))
def test_each_source_has_its_share_of_every_window(sources, turns):
    frames = Counter()
    for order in Mixture(sources, [], CAMERAS, 24_000, seed=0).window(turns).generated:
        frames[order.spec.seed] += order.spec.clips * order.spec.clip_frames
    for source in sources:
        assert frames[source.seed] == pytest.approx(24_000 * source.weight / sum(s.weight for s in sources), rel=0.08)


@given(mixes, st.floats(0, 50), st.floats(0, 3))
def test_the_generator_is_asked_for_the_drives_that_the_window_will_hold_and_no_others(sources, start, length):
    mixture = Mixture(sources, [], CAMERAS, 3000, seed=0)
    seen = {order for part in range(101) for order in mixture.window(start + length * part / 100).generated}
    surely, perhaps = (set(mixture.between(start, start + length + slack)) for slack in (-1e-6, 1e-6))
    assert surely <= seen <= perhaps
    assert not set(mixture.window(start).generated) & set(mixture.window(start + 1.001).generated)


def test_another_seed_or_generator_shares_no_drive(monkeypatch):
    def names(seed):
        return {order.name for order in Mixture([Generated(seed=1)], [], CAMERAS, 3000, seed).between(0, 5)}

    first = names(0)
    assert first == names(0) and not first & names(1)
    monkeypatch.setattr(roadgen, "VERSION", roadgen.VERSION + 1)
    assert not first & names(0)


def test_a_small_stored_source_is_repeated_and_a_large_one_is_gone_through(tmp_path):
    drives = {f"{seed:016x}": make_drive(tmp_path / str(seed), seed) for seed in range(11)}  # of 48 frames
    (few, *many) = drives.items()
    mixture = Mixture([], [(3.0, dict([few])), (2.0, dict(many))], CAMERAS, 5 * 48, seed=0)
    windows = [Counter(mixture.window(turn).stored) for turn in range(5)]
    assert all((window[few[0]], window.total()) == (3, 5) for window in windows)
    assert sum(windows, Counter()) == {few[0]: 15} | dict.fromkeys(dict(many), 1)
