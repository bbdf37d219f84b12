"""The fuzz targets on seeded damage, without the fuzzer."""

import math
import random
import re
import struct
import tracemalloc

import pytest

from selfdrive_e2e.errors import InputError
from tests.fuzz.targets import TARGETS

CASES = 300
MAX_BYTES = 256 * 2**20
EDGES = [
    *(bytes([value]) * size for value in (0, 0x7F, 0x80, 0xFF) for size in (1, 2, 4, 8)),
    *(struct.pack(kind, value) for kind in ("<f", "<d") for value in (math.nan, math.inf, -1.0, 3e38)),
]
JSON_EDGES = [b"0", b"-1", b"1e999", b"NaN", b"9" * 400, b"null", b"true", b"[]", b"{}", b'""', rb'"\ud800"']
JSON_VALUE = re.compile(rb'(?<=[:\[])("[^"]*"|[-+.\de]+|\[[^\[\]]*\]|\{[^{}]*\})')


def damaged(rng, seed):
    data = bytearray(seed)
    if seed.startswith(b"{") and rng.random() < 0.8:  # most changes to single bytes are only syntax errors
        start, end = rng.choice(list(JSON_VALUE.finditer(seed))).span()
        return seed[:start] + rng.choice(JSON_EDGES) + seed[end:]
    for _ in range(rng.choice([1, 1, 2, 5])):
        place, kind = rng.randrange(len(data)), rng.random()
        if kind < 0.45:
            data[place] ^= 1 << rng.randrange(8)
        elif kind < 0.85:
            edge = rng.choice(EDGES)
            place -= place % len(edge)
            data[place : place + len(edge)] = edge
        elif kind < 0.95:
            data[place:place] = seed[rng.randrange(len(seed)) :][: rng.choice([1, 8, 64])]
        else:
            del data[place + 1 :]
    return bytes(data)


@pytest.fixture
def peak_bytes():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


@pytest.mark.parametrize("name", TARGETS)
def test_damage_is_refused_or_harmless_in_bounded_memory(name, peak_bytes):
    parse, seeds = TARGETS[name].parse, TARGETS[name].seeds()
    for seed in seeds:
        parse(seed)
    rng, refused = random.Random(0), 0
    for _ in range(CASES):
        try:
            parse(damaged(rng, rng.choice(seeds)))
        except InputError:
            refused += 1
    assert 0 < refused < CASES  # the damage reaches the checks, and some of it the code behind them
    assert peak_bytes() < MAX_BYTES
