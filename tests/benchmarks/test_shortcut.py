import numpy as np

from selfdrive_e2e.benchmarks.shortcut import probe_r2


def test_the_probe_reads_what_is_there_less_through_a_tight_channel_and_nothing_that_is_not():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 8)).astype(np.float32)
    targets = np.column_stack([features[:, 0], rng.normal(size=400)])
    (clear, unrelated), (tight, _) = (probe_r2(features, targets, bits) for bits in (1e6, 4.0))
    assert clear > 0.95 and unrelated < 0.05
    assert 0.3 < tight < 0.6  # half a bit a feature is a signal-to-noise ratio of 1
