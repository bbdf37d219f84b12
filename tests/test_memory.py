import itertools
from functools import partial

from tests.memory import peak_bytes


def test_what_the_work_always_takes_counts_and_what_falls_in_one_run_does_not():
    assert peak_bytes(lambda: partial(bytearray, 10**6)) >= 10**6
    for first in ([10**7], [0, 10**7]):
        sizes = itertools.chain(first, itertools.repeat(0))
        assert peak_bytes(lambda sizes=sizes: partial(bytearray, next(sizes))) < 10**4
