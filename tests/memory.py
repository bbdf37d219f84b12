"""How much memory some work takes, whatever ran before it in the same process."""

import tracemalloc


def peak_bytes(prepare):
    """`prepare()` returns the work. The lesser of two runs counts, so each must start from nothing.

    Python rebuilds its table of interned strings now and then, and any new `Path` may set that off. With PyTorch
    loaded it takes 8 MB, and never falls in both runs.
    """
    return min(_traced(prepare()) for _ in range(2))


def _traced(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
